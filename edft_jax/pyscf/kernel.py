"""What `kernel()` does: choose starts, minimise from them, and store the lowest as PySCF would."""

import warnings
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from edft_jax.problem.problem import Problem
from edft_jax.pyscf.fock import FockBuilder, TangentEnergy
from edft_jax.result import Result
from edft_jax.solve.chunks import run_in_chunks
from edft_jax.solve.loop import MOST_STEPS
from edft_jax.solve.minimize import default_method
from edft_jax.solve.restart import starting_from
from edft_jax.status import ConvergenceWarning, Status
from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.support.pytree import replace
from edft_jax.support.rounding import PRODUCT_ULPS, eps
from edft_jax.systems.molecule import start
from edft_jax.systems.molecule.free_atoms import free_atoms

# If less charge than this lies in the tails, the occupations are whole; and the energy of that
# determinant differs by less than this times the gap.
NEGLIGIBLE_CHARGE = 1e-6
# ⟨S²⟩ this far above S(S + 1) means a broken bond or coupled moments, which have several minima.
BROKEN_PAIRING = 0.1
# Other starts are followed to this residual, and further only if they are lower by this much.
LOOSE_TOLERANCE, LEAST_GAIN = 1e-3, 1e-6
# With `check_convergence`, the solver's own test only stops it at the rounding.
LEAST_TOLERANCE = 1e-12
# Matrices that differ by less than this are those of the last solve.
UNCHANGED = 1e-12


# Where the first density matrix came from: PySCF's guess, the object's orbitals, or the user.
Origin = Literal["guess", "object", "user"]


class Solve(NamedTuple):
    """A result, with what tells whether a later start is the same state."""

    result: Result
    overlap: np.ndarray
    dm: np.ndarray


def run_kernel(mf: Any, dm0: Any, dump_chk: bool = True, **options: Any) -> None:
    """Solve, between PySCF's hooks. `options` are for `get_init_guess`."""
    tolerance = mf.conv_tol_grad or checks.positive("conv_tol", mf.conv_tol) ** 0.5
    builder = FockBuilder(mf, checks.tolerance(tolerance, float), dump_chk)
    max_cycle = checks.whole_number("max_cycle", mf.max_cycle, least=0)
    dm, origin = _first_density(builder, dm0, options)
    mf.converged = False
    if builder.envs["dump_chk"]:
        require("pyscf.scf").chkfile.save_mol(mf.mol, mf.chkfile)
    if max_cycle == 0:
        _evaluate(builder, dm)
        return
    builder.pre_kernel(dm)
    try:
        _minimise(_Search(builder, min(max_cycle, MOST_STEPS)), dm, origin)
    finally:
        mf.post_kernel(builder.envs)


class _Search:
    """Solves of one mean-field object from several starts."""

    def __init__(self, builder: FockBuilder, max_steps: int) -> None:
        self.builder, self.max_steps = builder, max_steps
        self.atoms = free_atoms(builder.mf.mol, builder.core, builder.overlap, builder.electrons)

    def problem(self, guess: start.Guess) -> Problem:
        b = self.builder
        energy, T = TangentEnergy(b.basis), b.mf.temperature
        return start.molecular_problem(
            energy, self.atoms, b.basis, b.overlap, guess, b.electrons, T
        )

    def solve(self, problem: Problem, tolerance: float | None = None) -> Result:
        b = self.builder
        has_own_test = callable(b.mf.check_convergence)
        tolerance = LEAST_TOLERANCE if has_own_test else tolerance or b.envs["conv_tol_grad"]
        result = run_in_chunks(
            problem, default_method(problem), tolerance, self.max_steps, False, energy_at=b.tangent
        )
        if b.is_satisfied:
            b.is_satisfied, result = False, replace(result, status=Status.CONVERGED)
        elif has_own_test and result.converged:
            result = replace(result, status=Status.SEARCH_FAILED)
        return result

    def guesses(self, dm: np.ndarray) -> Iterator[start.Guess]:
        """Yield the likeliest start first. `dm` is PySCF's own guess."""
        b, atoms = self.builder, self.atoms
        is_unrestricted = np.ndim(b.electrons) == 1
        alignments = atoms.alignments() if is_unrestricted and len(atoms.moments) > 1 else []
        if alignments and atoms.has_radical():
            yield start.from_free_atoms(b.basis, b.overlap, atoms, alignments.pop(0))
        # The start breaks the spin symmetry in its own way.
        fock = b.build(np.stack([dm.mean(0)] * 2) if is_unrestricted else dm)[1]
        yield start.from_fock(b.basis, fock, b.mf.temperature)
        for signs in alignments:
            yield start.from_free_atoms(b.basis, b.overlap, atoms, signs)

    def lowest(self, dm: np.ndarray, first: Problem | None = None) -> Result:
        """Try the further starts only where the first ends with its spin pairing broken."""
        guesses = self.guesses(dm)
        best = self.solve(first or self.problem(next(guesses)))
        if not (best.converged and _has_broken_pairing(best)):
            return best
        loose = max(LOOSE_TOLERANCE, self.builder.envs["conv_tol_grad"])
        for problem in map(self.problem, guesses):
            other = self.solve(problem, loose)
            if other.converged and other.free_energy < best.free_energy - LEAST_GAIN:
                other = self.solve(starting_from(problem, other, "start"))
            if other.status == Status.INTERRUPTED:
                return replace(best, status=Status.INTERRUPTED)
            if other.converged and other.free_energy < best.free_energy - LEAST_GAIN:
                best = other
        return best


def _has_broken_pairing(result: Result) -> bool:
    """Fractional occupations raise ⟨S²⟩ too, so compare with the spins sharing their orbitals."""
    X, f = np.asarray(result.orbitals), np.asarray(result.occupations)
    if f.ndim == 1:
        return False
    shared = np.sum(np.sort(f[0]) * np.sort(f[1]))
    return bool(shared - f[0] @ (X[0].T @ X[1]) ** 2 @ f[1] > BROKEN_PAIRING)


def _first_density(builder: FockBuilder, dm0: Any, options: Any) -> tuple[np.ndarray, Origin]:
    """Return the density matrix to start from, and where it came from."""
    mf, overlap = builder.mf, builder.overlap
    origin: Origin = "user"
    if dm0 is None and mf.mo_coeff is not None and mf.mo_occ is not None:
        dm0, origin = mf.make_rdm1(), "object"
    if dm0 is None:
        dm0 = mf.get_init_guess(mf.mol, mf.init_guess, s1e=overlap, **options)
        if isinstance(mf.init_guess, str) and not mf.init_guess.lower().startswith("chk"):
            origin = "guess"
    dm0 = checks.real_array("dm0", dm0)
    if dm0.shape not in (overlap.shape, (2, *overlap.shape)):
        raise ValueError(f"dm0 has shape {dm0.shape}; pass {overlap.shape}, or one for each spin")
    if np.ndim(builder.electrons) == 0:
        return dm0 if dm0.ndim == 2 else dm0.sum(0), origin
    return dm0 if dm0.ndim == 3 else np.stack([dm0 / 2] * 2), origin


def _minimise(search: _Search, dm: np.ndarray, origin: Origin) -> None:
    builder, mf = search.builder, search.builder.mf
    if origin == "guess":
        result = search.lowest(dm)
    else:
        problem = search.problem(start.from_density(builder.basis, builder.overlap, dm))
        last = mf._last_solve
        if last is not None and _same(last.dm, dm) and _same(last.overlap, builder.overlap):
            result = search.solve(starting_from(problem, last.result, "dm0"))
        elif origin == "object" and last is None:  # PySCF's own SCF left them, perhaps in failure.
            result = search.lowest(dm, problem)
        else:
            result = search.solve(problem)
    last_energy = builder.envs["e_tot"]
    if np.isfinite(result.free_energy):
        _store(builder, result)
    if builder.error is not None:
        raise builder.error
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if not np.isfinite(result.free_energy):
        raise FloatingPointError("PySCF's energy or Fock matrix is not finite at the start")
    # The last build may have been of another state, which a solvent or scf_summary remembers.
    if last_energy != mf.e_tot:
        builder.build(mf.make_rdm1())
    if not mf.converged:
        remedy = "raise max_cycle, or call kernel() again"
        if result.status != Status.MAX_STEPS:
            remedy = "the energy would fall no further, so conv_tol may be below its noise"
        figures = f"after {mf.cycles} cycles, with residual {result.residual:.1e}"
        warnings.warn(f"not converged {figures}: {remedy}", ConvergenceWarning, stacklevel=5)


def _same(old: np.ndarray, new: np.ndarray) -> bool:
    return old.shape == new.shape and np.allclose(old, new, rtol=0, atol=UNCHANGED)


def _store(builder: FockBuilder, result: Result) -> None:
    mf, f = builder.mf, np.asarray(result.occupations)
    # PySCF counts every orbital with mo_occ > 0 as occupied.
    tails = abs(f - f.round())
    f = np.where((tails < PRODUCT_ULPS * eps(f)) | (tails.sum() < NEGLIGIBLE_CHARGE), f.round(), f)
    mf.mo_occ = f if f.ndim == 2 else 2 * f
    mf.mo_coeff, mf.mo_energy = builder.basis @ np.asarray(result.orbitals), np.array(result.levels)
    _store_energies(mf, float(result.energy), float(result.entropy))
    mf.converged, mf.cycles = bool(result.converged), int(result.steps)
    mf._last_solve = Solve(result, builder.overlap, np.asarray(mf.make_rdm1()))
    names = "mo_occ", "mo_coeff", "mo_energy", "e_tot"
    builder.envs.update({name: getattr(mf, name) for name in names}, scf_conv=mf.converged)
    builder.save()


def _store_energies(mf: Any, energy: float, entropy: float) -> None:
    mf.e_tot, mf.entropy, mf.e_free = energy, entropy, energy - mf.temperature * entropy
    mf.e_zero = (mf.e_tot + mf.e_free) / 2


def _evaluate(builder: FockBuilder, dm: np.ndarray) -> None:
    """As in PySCF: take the density matrix's own energy, and keep any orbitals that there are."""
    from scipy.special import entr  # Slow to import.

    mf, (energy, fock) = builder.mf, builder.build(dm)
    f = start.natural_orbitals(builder.basis, builder.overlap, dm)[0].clip(0, 1)
    _store_energies(mf, float(energy), float(np.sum(entr(f) + entr(1 - f))) * 2 / len(f))
    if mf.mo_coeff is None:
        mf.mo_energy, mf.mo_coeff, mf.mo_occ = builder.aufbau(fock)
    mf.cycles = 0
    message = "not converged: max_cycle=0 gives the start's own energy"
    warnings.warn(message, ConvergenceWarning, stacklevel=5)
