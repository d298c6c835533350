"""Private: refits, term tests, bands, splitting and mean tests. Knows nothing of formulas."""
