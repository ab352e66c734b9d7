"""From a phone's records to what it believes about its owner."""
