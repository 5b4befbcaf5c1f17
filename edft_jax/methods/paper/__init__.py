"""The methods of Baarman, Havu and Eirola, in the order of their paper.

Each equation is marked in the code, so that a search for "eq. (15)" finds it.

Section  Equations  File                     Holds
2.1      6 to 9     geodesic.py              Y = XA + QR, the update U and the transport T(τ)
2.2      10, 13, 21 tangent.py               the projected gradient F
2.2      11, 14, 15 conjugate_gradient.py    the direction Y, and γ
2.3      17 to 25   quasi_newton.py          ΔΦ, ΔX, Broyden's G and Y = −GF
                    steepest_descent.py      the same with no history
2.4      27         occupation_direction.py  the direction y, and σ_M
2.5      16, 28-31  step_lengths.py          the trial steps, the line p(τ) and the surface p(τ, σ)
2.5      12, 26     descent.py               the simultaneous step, which joins all of the above
3                   sequential.py            the alternating schemes that it is compared with

The rest is shared with the other methods, under `edft_jax/`:

1        1, 2       problem/problem.py       the problem
1        3 to 5     geometry/stiefel.py      the inner product, and the projection
3        32, 33     systems/grid/energy.py   the model's energy and density
3        34         problem/entropy.py       its entropy
3        35, 36     systems/grid/energy.py   its potentials
3        37         geometry/occupations.py  the starting occupations
"""
