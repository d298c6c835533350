"""Private: from formula text and a table to named, coded terms. Knows nothing of statistics."""
