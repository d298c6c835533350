"""Private: refits, term tests, bands and splitting. Knows nothing of formulas."""
