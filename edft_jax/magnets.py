"""A collinear magnet's anisotropy and exchange constants, from the torques on held moments."""

from typing import Any, NamedTuple

import numpy as np

from edft_jax.solve.minimize import minimize
from edft_jax.status import Status
from edft_jax.support import checks
from edft_jax.systems.crystal.build import crystal
from edft_jax.systems.crystal.properties.state import GroundState
from edft_jax.systems.crystal.terms.moments import MomentPenalty

# In hartree per squared Bohr magneton: a few times a magnet's own stiffness. The results are for
# the directions that the moments really take, so they hardly depend on it.
STRENGTH = 0.05
# In radians. The torque is linear in a tilt to about a sixth of its square.
TILT = 0.1
# The keywords that go to `minimize`.
SOLVER = "tolerance", "max_steps", "progress", "devices"


class Anisotropy(NamedTuple):
    energies: np.ndarray  # The free energy along each axis, less that along the first.
    torques: np.ndarray  # On all the moments together, `(axes, 3)`.


def anisotropy(atoms: Any, cutoff: float | str, axes: Any, **keywords: Any) -> Anisotropy:
    """Hold the moments along each axis in turn, with spin-orbit coupling.

    Args:
        atoms: Their initial moments, which are numbers, give the order.
        cutoff: As in `crystal`. So are the other keywords, or as in `minimize`.
        axes: Cartesian rows.
    """
    axes, sizes = checks.real_array("axes", axes), _collinear_moments(atoms)
    if axes.ndim != 2 or axes.shape[1] != 3 or not axes.any(1).all():
        raise ValueError(f"axes has shape {axes.shape}; pass rows of three, none of them zero")
    energies, torques = [], []
    for axis in axes / np.linalg.norm(axes, axis=1, keepdims=True):
        state = _held(atoms, np.outer(sizes, axis), cutoff, {"spin_orbit": True} | keywords)
        energies.append(state.free_energy - state.terms[MomentPenalty.name])
        torques.append(state.torques.sum(0))
    return Anisotropy(np.subtract(energies, energies[0]), np.array(torques))


def exchange_constants(atoms: Any, cutoff: float | str, **keywords: Any) -> np.ndarray:
    """Return J in E = −Σ_(i<j) J_ij e_i·e_j, for small tilts of the unit vectors e.

    Each J includes all the images of j, so take a supercell to tell neighbours apart. It takes one
    solve for each atom that has an initial moment, less one. Other atoms follow freely, and have
    J = 0. The arguments are as in `anisotropy`.
    """
    sizes = _collinear_moments(atoms)
    if len(sites := np.flatnonzero(sizes)) < 2:
        raise ValueError("exchange constants need two atoms with moments; repeat the cell")
    if keywords.get("spin_orbit"):
        raise ValueError("these exchange constants are isotropic; leave spin_orbit out")
    # Turning all the moments together takes no torque.
    signs, angles, torques = np.sign(sizes[sites]), [np.ones(len(sites))], [np.zeros(len(sites))]
    for site in sites[1:]:
        moments = np.outer(sizes, [0, 0, 1.0])
        moments[site] = sizes[site] * np.array([np.sin(TILT), 0, np.cos(TILT)])
        state = _held(atoms, moments, cutoff, keywords)
        x, _, z = state.held_moments[sites].T * signs
        if (z <= 0).any() or abs(x).max() > z.max():
            raise ValueError("a moment has collapsed or turned over; start from a stable order")
        angles.append(np.arctan2(x, z))
        torques.append(state.torques[sites, 1])
    stiffness, J = -np.linalg.solve(angles, torques), np.zeros((len(atoms),) * 2)
    J[np.ix_(sites, sites)] = -np.outer(signs, signs) * (stiffness + stiffness.T) / 2
    np.fill_diagonal(J, 0)
    return J


def _collinear_moments(atoms: Any) -> np.ndarray:
    if (sizes := atoms.get_initial_magnetic_moments()).ndim > 1 or not sizes.any():
        raise ValueError("give the atoms initial moments, as one number each")
    return sizes


def _held(
    atoms: Any, moments: np.ndarray, cutoff: float | str, keywords: dict[str, Any]
) -> GroundState:
    atoms = atoms.copy()
    atoms.arrays["initial_magmoms"] = moments
    if "constrained_moments" in keywords:
        raise TypeError("this function holds the moments itself; leave constrained_moments out")
    held = {"strength": STRENGTH, "directions": "initial"}
    solver = {name: own for name, own in keywords.items() if name in SOLVER}
    others = {name: own for name, own in keywords.items() if name not in SOLVER}
    problem = crystal(atoms, cutoff, constrained_moments=held, **others)
    if not (result := minimize(problem, **solver)).converged:
        raise RuntimeError(f"a solve has not converged: {Status(int(result.status)).message}")
    return GroundState(problem, result)
