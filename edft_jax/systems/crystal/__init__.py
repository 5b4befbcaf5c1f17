"""Periodic systems in plane waves. `energy.py` holds the physics, and `build.py` assembles it."""
