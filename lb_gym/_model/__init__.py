"""What a system is: utilities, classes of pools, the ranking of slots, and workloads."""
