"""The web process. It keeps no state of its own, and loads neither PyMC nor any family."""
