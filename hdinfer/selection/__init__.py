"""Private: one file per selection algorithm. Arrays in, frozen dataclasses out; no pandas, no names."""
