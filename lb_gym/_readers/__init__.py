"""From users' files to plain values and arrays."""
