"""Utilities, systems, the ranking of slots, and scenarios."""
