"""The exact likelihood of a study whose records are independent, and the posterior under it."""
