"""Greedy paths for least squares: forward regression and null-beamforming."""
