"""Scores on the benchmarks, and their statistics over training seeds."""
