"""The public models and their results: thin layers that attach names to what the lower layers compute."""
