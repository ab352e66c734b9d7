"""The bytes that pass between phones, which the server never reads."""
