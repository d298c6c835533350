"""Inference on terms that were chosen by their own statistics."""
