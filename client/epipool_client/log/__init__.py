"""What a phone remembers, and the file that holds it."""
