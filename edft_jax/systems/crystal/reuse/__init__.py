"""Start a new geometry from the solutions of earlier ones."""
