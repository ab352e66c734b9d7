"""The dashboard and report.html, from one renderer. Nothing here imports PyMC."""
