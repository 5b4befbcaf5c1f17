"""Rules that look at one evaluation of the free energy and ask for the next."""
