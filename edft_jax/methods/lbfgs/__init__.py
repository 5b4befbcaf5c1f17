"""The default method: preconditioned L-BFGS on the orbitals and a Hermitian matrix η.

After Freysoldt, Boeck and Neugebauer, Phys. Rev. B 79, 241103. See docs/methods.md.

method.py       the step, which joins the next five
coordinates.py  (X, η), the gradient in them, and the way back to (X, f)
stiff_modes.py  how η follows the charge that a step moves a long way
merit.py        what a step must lower
search.py       whether to accept a step, and how far to backtrack
descent.py      which direction to take next
secants.py      the memory of past steps
"""
