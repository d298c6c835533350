"""Scores that order all candidates."""
