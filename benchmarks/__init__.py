"""Speed and memory, each figure beside its baseline and its error. Run `make benchmark`."""
