"""A round, rendered for people. Nothing here knows of HTTP."""
