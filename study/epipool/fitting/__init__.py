"""Fitting a study: one phone for each person, through the real routes, Redis and PyMC."""
