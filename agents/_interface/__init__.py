"""How agents are named, built and called."""
