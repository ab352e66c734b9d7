"""Closed-loop outbreaks under competing isolation policies (docs/advice.md)."""
