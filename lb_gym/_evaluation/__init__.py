"""Measuring any policy."""
