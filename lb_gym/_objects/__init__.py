"""Looking through the objects of a user, and copying them. Nothing here writes into one."""
