"""Tests of whether groups of rows have the same mean vector."""
