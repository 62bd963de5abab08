"""How many components a tensor supports."""
