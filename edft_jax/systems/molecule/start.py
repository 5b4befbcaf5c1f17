"""From a guessed density matrix to a `Problem` whose start has no symmetry left.

A symmetric start keeps its symmetry, and so may end on a saddle. The guess is therefore disturbed,
the same way on every run: by noise, and by a magnetic field that alternates from atom to atom.
"""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import expit, logit

from edft_jax.problem import Energy, Problem
from edft_jax.systems.molecule.basis import LevelShift

# The residual to reach: PySCF's gradient threshold when conv_tol is 1e-10.
TOLERANCE = 1e-5
# The disturbances act on logit(P), whose eigenvalues are first kept this far from 0 and 1.
MARGIN = 1e-4
NOISE = 0.1
FIELD = 0.5


def molecular_problem(
    energy: Energy,
    mol: Any,
    basis: np.ndarray,
    overlap: np.ndarray,
    guess: np.ndarray,
    electrons: Any,
    temperature: ArrayLike,
) -> Problem:
    """Make the problem: unrestricted if `electrons` is a pair. `guess` may be of either kind."""
    unrestricted, m = np.ndim(electrons) == 1, basis.shape[1]
    counts = np.array(electrons) if unrestricted else np.array([electrons / 2])
    if counts.max() > m:
        raise ValueError(
            f"the basis has {m} independent functions, too few for {counts.max():g} electrons of "
            "one spin; use a larger basis"
        )
    if np.ndim(guess) == 2:
        guess = np.stack([guess, guess]) / 2
    guess = guess if unrestricted else np.mean(guess, 0, keepdims=True)
    f, X = np.linalg.eigh(basis.T @ overlap @ guess @ overlap @ basis)
    logits = (X * logit(np.clip(f, MARGIN, 1 - MARGIN))[:, None]) @ X.mT

    # In Löwdin's functions the disturbance does not depend on how `eigh` splits equal levels.
    sizes, vectors = np.linalg.eigh(overlap)
    to_lowdin = (vectors * np.sqrt(abs(sizes))) @ vectors.T @ basis
    logits += to_lowdin.T @ _disturbance(mol, len(counts)) @ to_lowdin
    e, X = np.linalg.eigh(-logits)
    f = np.array([_filled(*channel) for channel in zip(e, counts, strict=True)])
    return Problem(
        energy,
        X if unrestricted else X[0],
        electrons,
        temperature,
        occupations=f if unrestricted else f[0],
        weights=None if unrestricted else 2.0,
        preconditioner=LevelShift(),
        tolerance=TOLERANCE,
    )


def _disturbance(mol: Any, spins: int) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(spins, mol.nao, mol.nao))
    noise = NOISE * (noise + noise.mT) / np.sqrt(2)
    if spins == 1 or mol.natm == 1:
        return noise
    # The lowest mode of a coupling between neighbours gives them opposite signs. One sign for a
    # whole atom lets the electrons of a broken bond line up on it, as Hund's rule wants.
    positions = mol.atom_coords()
    coupling = np.exp(-np.linalg.norm(positions[:, None] - positions, axis=-1))
    mode = np.linalg.eigh(coupling).eigenvectors[:, 0]
    signs = np.where((mode > 0) == (mode[0] > 0), 1, -1)
    field = FIELD * np.diag(np.repeat(signs, np.diff(mol.aoslice_by_atom()[:, 2:]).ravel()))
    return noise + np.stack([field, -field])


def _filled(e: np.ndarray, count: float) -> np.ndarray:
    """Return the occupations sigmoid(μ − e) that sum to the count."""
    if count in (0, len(e)):
        return np.full(len(e), count / len(e))
    return expit(brentq(lambda mu: expit(mu - e).sum() - count, e[0] - 40, e[-1] + 40) - e)
