"""One file for each command. Its `run` takes the flags, and may return an exit status."""
