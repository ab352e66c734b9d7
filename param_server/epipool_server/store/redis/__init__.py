"""Talking to one Redis or a cluster, with no knowledge of what is stored."""
