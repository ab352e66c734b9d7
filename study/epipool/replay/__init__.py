"""A study lived through by real phones, day by day, with a real server."""
