"""What epidemiologists and model authors do with a pool from their own machines."""
