"""Periodic systems in plane waves.

A `Model` says what the physics is, and a `Discretisation` how it is sampled. `build.py` translates
`crystal`'s keywords into those two, and `problem.py` makes their `Problem`, whose energy is the sum
of `terms/`. A `GroundState` gives all that follows from its minimum.
"""
