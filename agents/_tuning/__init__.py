"""Tuned policies: orders of slots, the search for a good one, and their files."""
