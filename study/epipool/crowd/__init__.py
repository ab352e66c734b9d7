"""Many phones in one process: the phone's own functions, with arrays in place of the key board."""
