"""What ultrasoft and PAW atoms change: the overlap of orbitals, and the density near each atom."""
