"""Tests of whether two groups have the same mean vector."""
