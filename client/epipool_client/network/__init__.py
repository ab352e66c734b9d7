"""Calls to the server, and the tokens that pay for them."""
