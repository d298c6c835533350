"""Test every candidate alone, given what is always in the model, in one pass. `scan.marginal_scan` is the way in."""
