"""Solve seeded random small crystals at awkward settings, and check every claim of convergence.

A converged solve is checked three ways: its orbitals and occupations are feasible; the free energy
evaluated afresh is the one reported; and the gap A − (lower bound in its own potential) is small.
That bound fills the exact levels of the dense Hamiltonian, so a missed state shows in the gap.
If the highest band holds charge, even the true minimum may have a gap. The solve must then warn,
and `stability` must find no way down.
"""

import argparse
import collections
import warnings
from typing import Any

import ase
import jax
import jax.numpy as jnp
import numpy as np
from ase.build import bulk
from scipy.optimize import minimize_scalar
from scipy.special import erfc

import edft_jax as edft
from edft_jax.problem.point import differentiate
from edft_jax.programs.program import program

# Few-electron entries of the Padé table, so that every Hamiltonian can be diagonalised.
VALENCE = {"H": 1, "Li": 1, "Na": 1, "Mg": 2, "Al": 3, "Si": 4, "P": 5, "Ca": 2, "Ti": 4, "V": 5}
LARGEST_GAP = 1e-6


def draw(seed: int) -> tuple[ase.Atoms, dict[str, Any], bool]:
    """Return atoms, the keywords of `crystal`, and whether to start at random."""
    rng = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    # Perfect lattices have exactly degenerate levels.
    atoms = bulk("H", pick("sc", "fcc", "bcc", "hcp", "diamond"), a=3.0) * pick(1, 1, (2, 1, 1))
    atoms.symbols = rng.choice(rng.choice(list(VALENCE), pick(1, 1, 2)), len(atoms))
    stretch = (rng.uniform(14, 26) * len(atoms) / atoms.get_volume()) ** (1 / 3) * np.eye(3)
    distortion = pick(0, 0, 0.08)
    atoms.set_cell(atoms.cell @ (stretch + distortion * rng.normal(size=(3, 3))), scale_atoms=True)
    atoms.rattle(distortion, rng=rng)
    atoms.set_initial_magnetic_moments(np.zeros(len(atoms)))
    if pick(False, False, True):
        atoms.set_initial_magnetic_moments(rng.choice([-1.0, 1.0], len(atoms)))
    temperature = pick(0.0, 0.0, 1e-6, 1e-4, 0.003, 0.03)
    electrons = sum(VALENCE[symbol] for symbol in atoms.symbols)
    settings = {
        "cutoff": 5.0,
        "kpts": pick((1, 1, 1), (2, 2, 2), (3, 2, 1), (3, 3, 3)),
        "xc": pick("lda", "pbe"),
        "temperature": temperature,
        "smearing": pick("fermi-dirac", "gaussian"),
        "bands": pick(None, None, electrons // 2 + 1),
        "pseudopotential": {symbol: f"gth-pade-q{n}" for symbol, n in VALENCE.items()},
    }
    return atoms, settings, pick(False, False, True)


@program()
def exact_levels(problem: edft.Problem, X: jax.Array, f: jax.Array) -> tuple[jax.Array, ...]:
    """Return A afresh, ⟨H⟩ of each orbital, and the lowest eigenvalues of the whole of H."""
    m, n = X.shape[-2:]
    probes = jnp.broadcast_to(jnp.eye(m, dtype=X.dtype), (*X.shape[:-1], m))
    held = jnp.concatenate([f, jnp.zeros(X.shape[:-1])], -1)
    _, HX, levels = differentiate(problem, jnp.concatenate([X, probes], -1), held)
    return problem.free_energy(X, f), levels[..., :n], jnp.linalg.eigvalsh(HX[..., n:])[..., :n]


def gap(problem: edft.Problem, result: edft.Result, smearing: str) -> float:
    """Return how far the result is above the best filling of its own Hamiltonian's levels."""
    X, f = np.asarray(result.orbitals), np.asarray(result.occupations)
    A, levels, exact = map(np.asarray, exact_levels(problem, X, f))
    weights, T, N = problem.weights[..., None], float(problem.temperature), float(problem.electrons)
    defects = (
        X.conj().mT @ X - np.eye(f.shape[-1]),
        np.sum(weights * f) - N,
        A - result.free_energy,
    )
    if not max(np.abs(defect).max() for defect in defects) < 1e-9 or f.min() < 0 or f.max() > 1:
        return np.inf

    def minus_bound(shift: float) -> float:
        mu = float(result.fermi_level) + shift
        x = (exact - mu) / max(T, 1e-14)
        if smearing == "fermi-dirac":
            grand = -np.logaddexp(0, -x)
        else:
            grand = x * erfc(x) / 2 - np.exp(-(x**2)) / (2 * np.pi**0.5)
        return -(mu * N + max(T, 1e-14) * np.sum(weights * grand))

    best = minimize_scalar(minus_bound, bracket=(-1e-3, 1e-3), method="golden").fun
    return float(np.sum(weights * f * levels) - T * result.entropy + min(best, minus_bound(0)))


def solve(seed: int) -> tuple[str, list[Any]]:
    atoms, settings, at_random = draw(seed)
    problem = edft.crystal(atoms, **settings)
    if at_random:
        noise = np.random.default_rng(seed).normal(size=problem.orbitals.shape)
        problem = problem.replace(orbitals=noise.astype(problem.orbitals.dtype), occupations=None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = edft.minimize(problem, max_steps=1000, progress=False)
    cramped = any(warning.category is edft.TooFewOrbitalsWarning for warning in caught)
    found = gap(problem, result, settings["smearing"])
    verdict = edft.Status(int(result.status)).name.lower()
    if not np.isfinite(result.free_energy):
        verdict = "NOT FINITE"
    elif result.converged and not found < LARGEST_GAP:
        stable = cramped and np.isfinite(found) and edft.stability(problem, result) > -LARGEST_GAP
        verdict = "too few bands, no way down found" if stable else "FALSELY CONVERGED"
    shape = "×".join(map(str, problem.orbitals.shape))
    start = "random" if at_random else "atoms"
    row = [atoms.symbols, shape, settings["temperature"], start, result.evaluations, f"{found:.0e}"]
    return verdict, row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100))
    print("| seed | atoms | X | T | start | evaluations | gap | outcome |\n|" + " --- |" * 8)
    tally: collections.Counter[str] = collections.Counter()
    for seed in parser.parse_args().seeds:
        verdict, row = solve(seed)
        tally[verdict] += 1
        print("| " + " | ".join(map(str, [seed, *row, verdict])) + " |", flush=True)
        jax.clear_caches()  # Each crystal has shapes of its own.
    print("\n" + ", ".join(f"{count} {verdict}" for verdict, count in tally.items()))
    raise SystemExit(any(verdict.isupper() for verdict in tally))


if __name__ == "__main__":
    main()
