"""Small cases with fixed curves (docs/scenarios.md)."""
