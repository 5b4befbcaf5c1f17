"""The feasible set: orthonormal orbitals and bounded occupations."""
