"""Private: tables and plots. Takes finished, labelled numbers, and knows nothing of how they arose."""
