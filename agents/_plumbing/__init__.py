"""What the policies share: base classes, look-up by name, and stored networks."""
