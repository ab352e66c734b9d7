"""Long statistical studies, whose results stand in docs/validation.md. Run `make validate`."""
