"""What the physics is: the structure, its boundaries, species, spin and electrons."""
