"""The default method: preconditioned L-BFGS on the orbitals and a Hermitian matrix η.

After Freysoldt, Boeck and Neugebauer, Phys. Rev. B 79, 241103. See docs/methods.md.

method.py       the step, which joins the next three
coordinates.py  (X, η), the gradient in them, and the way back to (X, f)
search.py       whether to accept a step, and how far to backtrack
descent.py      which direction to take next
secants.py      the memory of past steps
"""
