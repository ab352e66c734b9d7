"""A private pool: its epochs, its noise and its two aggregators (docs/private-pool.md)."""
