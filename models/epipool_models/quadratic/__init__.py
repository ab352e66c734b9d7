"""A log-likelihood as a quadratic in coordinates that name no family."""
