"""What the demo, a sweep and the reproduction of the paper draw and write."""
