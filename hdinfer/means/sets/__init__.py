"""Tests of many sets of variables at once: whether any member differs, and whether the members stand out."""
