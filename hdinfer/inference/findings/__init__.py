"""Sets of correlated terms that hold an effect, from draws of the posterior over sparse models."""
