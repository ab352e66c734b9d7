"""Closing, refitting and publishing rounds."""
