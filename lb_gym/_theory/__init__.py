"""Answers that need no simulation: bounds, the fluid model, exact values."""
