"""What can be computed without simulation. Each folder answers one question."""
