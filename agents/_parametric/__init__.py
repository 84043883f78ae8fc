"""Policies that are given by a table or by weights, and the runs that store them."""
