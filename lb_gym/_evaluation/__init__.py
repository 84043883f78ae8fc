"""Measuring the long-run utility of policies."""
