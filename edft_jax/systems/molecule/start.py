"""From a guessed Fock or density matrix to a `Problem` whose start has no symmetry left.

A symmetric start keeps its symmetry, and so may end on a saddle. The guess is therefore disturbed,
the same way on every run: by noise, and by a magnetic field that alternates from atom to atom.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from edft_jax.problem.energy import Energy
from edft_jax.problem.problem import Problem, with_nudge
from edft_jax.problem.start import make_nudge
from edft_jax.support.pytree import is_traced
from edft_jax.systems.molecule.basis import LevelShift
from edft_jax.systems.molecule.free_atoms import FreeAtoms

# The residual to reach: PySCF's gradient threshold when conv_tol is 1e-10.
TOLERANCE = 1e-5
# The disturbances, in hartree.
NOISE = 2e-3
FIELD = 1e-2
# A density matrix is read as a state at this temperature, with occupations this far from 0 and 1.
SMEARING = 2e-2
MARGIN = 1e-6
# The noise splits levels by far more than this, so a lower smearing fills them whole.
LEAST_SMEARING = NOISE / 100
# In units of the smearing: a level this far from μ is full or empty to rounding.
FAR = 40


class Guess(NamedTuple):
    """A Hamiltonian for one or two spins, in the orthonormal basis, and its smearing."""

    hamiltonian: np.ndarray
    smearing: float
    needs_field: bool = True


def from_fock(basis: np.ndarray, fock: np.ndarray, temperature: Any) -> Guess:
    """Fill the levels of a Fock matrix. From atomic densities, this leads to the lowest minima."""
    fock = np.reshape(fock, (-1, len(basis), len(basis)))
    smearing = 0.0 if is_traced(temperature) else float(temperature)
    return Guess(basis.T @ (fock + fock.mT) @ basis / 2, smearing)


def natural_orbitals(basis: np.ndarray, overlap: np.ndarray, dm: np.ndarray) -> Any:
    """Return a density matrix's f and X, with an axis for one or two spins."""
    dm = dm if dm.ndim == 3 else dm[None] / 2
    return np.linalg.eigh(basis.T @ overlap @ dm @ overlap @ basis)


def from_density(basis: np.ndarray, overlap: np.ndarray, dm: np.ndarray) -> Guess:
    """Stay near a density matrix, fractional occupations and all."""
    f, X = natural_orbitals(basis, overlap, dm)
    levels = SMEARING * np.log(1 / np.clip(f, MARGIN, 1 - MARGIN) - 1)
    return Guess((X * levels[:, None]) @ X.mT, SMEARING)


def from_free_atoms(
    basis: np.ndarray, overlap: np.ndarray, atoms: FreeAtoms, signs: np.ndarray
) -> Guess:
    """Leave the atoms' open shells evenly filled, so that the descent chooses their orbitals."""
    return from_density(basis, overlap, atoms.aligned(signs))._replace(needs_field=False)


def molecular_problem(
    energy: Energy,
    atoms: FreeAtoms,
    basis: np.ndarray,
    overlap: np.ndarray,
    guess: Guess,
    electrons: Any,
    temperature: ArrayLike,
) -> Problem:
    """Make the problem: unrestricted if `electrons` is a pair."""
    unrestricted, m = np.ndim(electrons) == 1, basis.shape[1]
    counts = np.array(electrons) if unrestricted else np.array([electrons / 2])
    if counts.max() > m:
        raise ValueError(
            f"the basis has {m} independent functions, too few for {counts.max():g} electrons of "
            "one spin; use a larger basis"
        )
    H = guess.hamiltonian if unrestricted else guess.hamiltonian.mean(0)
    # In Löwdin's functions the disturbance does not depend on how `eigh` splits equal levels.
    sizes, vectors = np.linalg.eigh(overlap)
    to_lowdin = (vectors * np.sqrt(abs(sizes))) @ vectors.T @ basis
    disturbance = _disturbance(atoms, len(counts), guess.needs_field)
    levels, X = np.linalg.eigh(H + to_lowdin.T @ disturbance @ to_lowdin)
    f = np.array([filled(*spin, guess.smearing) for spin in zip(levels, counts, strict=True)])
    problem = Problem(
        energy,
        X if unrestricted else X[0],
        electrons,
        temperature,
        occupations=f if unrestricted else f[0],
        weights=None if unrestricted else 2.0,
        preconditioner=LevelShift(),
        tolerance=TOLERANCE,
    )
    return with_nudge(problem, make_nudge())  # It is disturbed already.


def _disturbance(atoms: FreeAtoms, spins: int, with_field: bool) -> np.ndarray:
    frame = atoms.sites.frame
    noise = np.random.default_rng(0).normal(size=(spins, *frame.shape))
    noise = frame @ (NOISE * (noise + noise.mT) / np.sqrt(2)) @ frame.T
    if spins == 1 or len(atoms.moments) == 1 or not with_field:
        return noise
    # One sign for a whole atom lets the electrons of a broken bond line up on it.
    field = FIELD * np.diag(atoms.sites.by_function(atoms.alternating()))
    return noise + np.stack([-field, field])


def filled(levels: np.ndarray, count: float, smearing: float) -> np.ndarray:
    """Return Fermi-Dirac occupations of ascending levels."""
    if smearing < LEAST_SMEARING or count in (0, len(levels)):
        return np.clip(count - np.arange(len(levels)), 0.0, 1.0)
    # Slow to import, and needed by warm molecules alone.
    from scipy.optimize import brentq
    from scipy.special import expit

    x = levels / smearing
    return expit(brentq(lambda mu: expit(mu - x).sum() - count, x[0] - FAR, x[-1] + FAR) - x)
