"""What the terms can read of the electrons. All of it is linear in the density matrix."""
