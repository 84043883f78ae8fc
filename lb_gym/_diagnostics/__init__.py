"""Where a policy loses: its exact values, and the cost of each kind of decision."""
