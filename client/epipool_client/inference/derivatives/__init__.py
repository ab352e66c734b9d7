"""The gradients and curvature of one phone's log-likelihood."""
