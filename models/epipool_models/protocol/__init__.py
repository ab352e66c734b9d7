"""The bytes that pass between phones and the server (docs/protocol.md)."""
