"""Policies as configurations of real load balancers."""
