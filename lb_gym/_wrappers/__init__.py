"""Taking a user's wrappers apart, and copying them for an evaluation."""
