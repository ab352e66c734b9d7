"""A round as files for other tools. Nothing here imports PyMC."""
