"""What follows from a minimum. `GroundState`, in `state.py`, gathers the rest."""
