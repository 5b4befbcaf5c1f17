"""Second derivatives at a minimum: its stability, and how it moves with a parameter."""
