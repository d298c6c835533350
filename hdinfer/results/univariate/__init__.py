"""Tests of one candidate or variable at a time: their tables and their plots."""
