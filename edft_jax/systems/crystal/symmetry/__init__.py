"""Find the space group, make a structure obey it, and average over it."""
