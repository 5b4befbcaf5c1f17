"""Pseudopotentials: one radial interface, its cases, and where each element's is found."""
