"""What phones and both aggregators of a private pool share (docs/private-pool.md)."""
