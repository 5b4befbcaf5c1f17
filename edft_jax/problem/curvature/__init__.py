"""What the solver may know of an energy's curvature. None of it moves a minimum."""
