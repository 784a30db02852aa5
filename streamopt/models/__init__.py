"""The Result of a run, the fitted models, and the file that holds them."""
