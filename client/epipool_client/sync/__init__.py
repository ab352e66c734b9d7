"""One sync. Whatever is sent is stored first, so it can stop at any point and go on later."""
