"""The logs of known programs, which need no guessing."""
