"""The Fock exchange of a hybrid functional. `energy.py` has its formula."""
