"""From the cells of those columns to seconds."""
