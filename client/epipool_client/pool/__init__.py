"""The phone's dealings with the pool: what it has fetched, and what it has put in."""
