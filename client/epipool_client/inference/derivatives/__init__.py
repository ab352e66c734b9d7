"""The slopes and curvature of one phone's log-likelihood."""
