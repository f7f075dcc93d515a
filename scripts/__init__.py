"""What builds the manual. `make docs` runs it."""
