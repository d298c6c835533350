"""Inference on candidates whose gaps were filled."""
