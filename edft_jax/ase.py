"""`EnsembleDFT`, a calculator for the Atomic Simulation Environment. It speaks eV and Å."""

import copy
import inspect
import os
import warnings
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from edft_jax.problem.problem import Problem, matched_to
from edft_jax.problem.smearing import zero_width_energy
from edft_jax.result import Result
from edft_jax.solve.minimize import minimize
from edft_jax.solve.restart import solver_occupations
from edft_jax.status import ConvergenceWarning, Status
from edft_jax.support import checks
from edft_jax.support.extras import require
from edft_jax.support.pytree import replace
from edft_jax.support.rounding import FACTORISATION_ULPS, eps
from edft_jax.systems.crystal.build import assemble, crystal
from edft_jax.systems.crystal.keywords import check_keyword, symmetry_tolerance
from edft_jax.systems.crystal.reuse.history import SolutionHistory, is_near, remember, start_from
from edft_jax.systems.crystal.sizes import AtLeast
from edft_jax.systems.crystal.spectrum.bands import RESIDUAL, bands
from edft_jax.systems.crystal.spectrum.states import (
    has_only_full_bands,
    reference_level,
    shown_bands,
)
from edft_jax.systems.crystal.structure import Structure, from_atoms, widest_gaps
from edft_jax.systems.crystal.symmetrise import symmetrised

if not TYPE_CHECKING:
    require("ase")

from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import (
    Calculator,
    SCFError,
    all_changes,
    compare_atoms,
    equal,
    kpts2sizeandoffsets,
)
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

if TYPE_CHECKING:  # Slow to import, and needed for bands alone.
    from ase.dft.kpoints import BandPath

__all__ = ["EnsembleDFT"]

_CRYSTAL = set(inspect.signature(crystal).parameters) - {"atoms", "positions", "cell"}
_DEFAULTS = crystal.__kwdefaults__ or {}
_SOLVER = set(inspect.signature(minimize).parameters) - {"problem", "start", "checkpoint"}
PROPERTIES = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms"]
ENERGY_KEYWORDS = {"cutoff", "density_cutoff", "temperature", "tolerance"}
# In Å. No crystal has its planes of atoms further apart.
LEAST_VACUUM = 5.0


class EnsembleDFT(GetOutputsMixin, Calculator):
    """Plane-wave ensemble DFT, with the keywords of `crystal` and of `minimize`.

    Both cutoffs, `temperature` (as k_B T), `hubbard` and `tolerance` are in eV, and a number for
    `symmetry` is in Å. Forces and stress belong to `free_energy`; `energy` is extrapolated to zero
    smearing. An unconverged solve raises ASE's `SCFError`.

    Attributes:
        problem: The last `Problem`, in hartree and bohr.
        result: Its `Result`, converged or not.
    """

    implemented_properties = PROPERTIES
    accepts_bandpath_keyword = True  # So ASE's `calculate_band_structure` leaves `kpts` alone.
    discard_results_on_any_change = True

    def __init__(self, *, cutoff: float | str, atoms: Atoms | None = None, **keywords: Any) -> None:
        self.problem: Problem | None = None
        self.result: Result | None = None
        self._set_up_for: Atoms | None = None
        self._history: SolutionHistory | None = None
        self._bandpath: BandPath | None = None
        self._has_added_bands = False
        super().__init__(atoms=atoms)
        self.set(cutoff=cutoff, **keywords)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords. Changing only the solver's keeps the orbitals."""
        path = _checked_path(keywords.pop("bandpath", self._bandpath))
        if unknown := keywords.keys() - _CRYSTAL - _SOLVER:
            raise TypeError(
                f"EnsembleDFT has no keyword {', '.join(sorted(unknown))}; "
                f"choose from {', '.join(sorted(_CRYSTAL | _SOLVER))}"
            )
        # All before any is stored, so that an error leaves the calculator as it was.
        for name, value in keywords.items():
            _check(name, value)
        # Copies, or a list that was changed in place would seem to be the same as before.
        copies = {name: copy.copy(keywords[name]) for name in keywords.keys() & _CRYSTAL - {"xc"}}
        set_up_for, self._bandpath = self._set_up_for, path
        changed = super().set(**keywords | copies)
        if not changed.keys() & _CRYSTAL:
            self._set_up_for = set_up_for
        return changed

    def reset(self) -> None:
        """Forget the results and the orbitals, so that the next solve starts from the atoms."""
        super().reset()
        self._set_up_for = None

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """Return the keywords in a form that trajectories and databases can store."""
        return _storable(self.parameters)

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = None, system_changes: Any = all_changes
    ) -> None:
        """Solve if need be, then find forces, stress and atoms' moments if they are asked for."""
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise ValueError("the calculator has no atoms; set atoms.calc and ask the atoms")
        if system_changes or not self.results:
            self.results = {}
            self._solve(self.atoms)
        assert self.problem is not None
        assert self.result is not None
        self.results |= _derived(self.problem, self.result, properties or ())

    def band_structure(self, path: "BandPath | None" = None, count: int | None = None) -> Any:
        """Return the lowest `count` levels along a path, at the density of the last solve."""
        if (path := _checked_path(path) or self._bandpath) is None:
            if count is not None:
                raise ValueError("count needs a path; pass what atoms.cell.bandpath returns")
            return super().band_structure()  # Of the mesh's own points.
        self.get_property("energy")
        assert self.problem is not None
        assert self.result is not None
        levels = bands(self.problem, self.result, path, shown_bands(self.result, count))
        _warn_of_another_cell(path, self.atoms)
        energies = levels.reshape(-1, *levels.shape[-2:]) * Hartree
        spectrum = require("ase.spectrum.band_structure")
        return spectrum.BandStructure(path, energies, _fermi_level(self.result, levels))

    def get_bz_k_points(self) -> np.ndarray:
        """Return the whole mesh, in reciprocal lattice vectors."""
        return np.array(self._energy.model.mesh.points)

    def get_bz_to_ibz_map(self) -> np.ndarray:
        """Return the irreducible point that stands for each point of the mesh."""
        return np.array(self._energy.model.mesh.blocks)

    @property
    def _energy(self) -> Any:
        if self.problem is None:
            raise ValueError("nothing is solved yet; call atoms.get_potential_energy() first")
        return self.problem.energy

    def _outputmixin_get_results(self) -> Mapping[str, Any]:
        return self.results

    def _keywords(self, names: Any) -> dict[str, Any]:
        given = self.parameters.items()
        return {name: _in_atomic_units(name, value) for name, value in given if name in names}

    def _solve(self, atoms: Atoms) -> None:
        old = self._set_up_for
        changes = all_changes if old is None else compare_atoms(old, atoms)
        history, structure = self._history, from_atoms(atoms)
        if (
            history is None
            or set(changes) - {"positions", "cell"}
            or not is_near(history, structure)
        ):
            history = None
        problem = None if history is None or "cell" in changes else self._moved(atoms, structure)
        is_new = problem is None
        if problem is None:
            keywords = _DEFAULTS | _with_mesh(atoms, self._keywords(_CRYSTAL))
            if history is not None and self._has_added_bands:
                keywords["bands"] = AtLeast(history.states[-1].levels.shape[-1])
            problem = assemble(atoms, **keywords, advise=history is None)
        if history is not None:
            spread = self.parameters.get("devices") is not None
            history, problem = start_from(history, structure, problem, spread)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = minimize(problem, **self._keywords(_SOLVER))
        # Only now, so that an error above leaves these as they belong together.
        self._has_added_bands &= history is not None
        self._has_added_bands |= result.orbitals.shape != problem.shape
        self.problem, self.result = (problem := matched_to(problem, "result", result)), result
        self._set_up_for = atoms.copy() if is_new else old
        solved = replace(result, occupations=solver_occupations(problem, result))
        self._history = remember(history, structure, problem, solved)
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if not result.converged:
            raise SCFError(
                f"not converged after {result.steps} steps, with residual "
                f"{float(result.residual) * Hartree:.1e} eV: {Status(int(result.status)).message}"
            )
        self.results = _outputs(problem, result)

    def _moved(self, atoms: Atoms, structure: Structure) -> Problem | None:
        """Return the last problem at the new positions, unless they break its symmetry."""
        old, model = self._set_up_for, self._energy.model
        assert old is not None
        assert self.problem is not None
        if slack := symmetry_tolerance(self._keywords(_CRYSTAL).get("symmetry")):
            # Atoms that the tolerance moves, then or now, must be set up as a fresh start would.
            assert self._history is not None
            is_as_given = np.array_equal(
                self._energy.positions, self._history.geometries[-1].positions
            )
            scales = self._energy.cell @ np.linalg.inv(structure.cell)
            is_as_given &= abs(scales - scales.round()).max() < FACTORISATION_ULPS * eps(scales)
            if not is_as_given or symmetrised(structure, slack) is not structure:
                return None
        steps = old.cell.scaled_positions(atoms.positions - old.positions)
        displacements = (steps - steps.round()) @ structure.cell
        if model.symmetry is not None and not model.symmetry.survives(displacements):
            return None
        energy = self._energy.at(self._energy.cell, structure.positions)
        return replace(self.problem, energy=energy)


def _in_atomic_units(name: str, value: Any) -> Any:
    if name == "symmetry" and symmetry_tolerance(value):
        return value / Bohr
    if name == "hubbard" and value is not None:
        return {element: U / Hartree for element, U in value.items()}
    is_energy = name in ENERGY_KEYWORDS and not isinstance(value, str | None)
    return value / Hartree if is_energy else value


def _check(name: str, value: Any) -> None:
    if name == "symmetry":
        symmetry_tolerance(_in_atomic_units(name, value))
    elif name == "kpts" and isinstance(value, Mapping):
        if value.keys() - {"size", "density", "gamma", "even"}:
            raise ValueError(
                f"kpts={value}: a dict takes size or density, gamma and even. For a path, call "
                "calc.band_structure"
            )
    elif name in _CRYSTAL:
        check_keyword(name, value)
    elif name == "tolerance" and value is not None:
        checks.positive(name, value)
    elif name == "max_steps":
        checks.whole_number(name, value, least=0)
    try:
        equal(value, value)  # ASE compares each later value with this one.
    except ValueError:
        raise ValueError(f"{name}={value!r} has entries of unequal length") from None


def _checked_path(path: Any) -> "BandPath | None":
    if path is not None and not isinstance(path, require("ase.dft.kpoints").BandPath):
        raise TypeError(f"the path is a {type(path).__name__}; pass atoms.cell.bandpath(...)")
    return path


def _warn_of_another_cell(path: "BandPath", solved: Any) -> None:
    """The calculator cannot see that its atoms have changed, until it is asked through them."""
    axes = path.cell.array.any(1)  # A path's cell lacks any axis that is not periodic.
    A, B = path.cell.array[axes], solved.cell.array[axes]
    if not np.allclose(A @ A.T, B @ B.T, atol=1e-5):
        warnings.warn(
            "these bands are of the last solve, whose cell is not the path's; after changing the "
            "atoms, call atoms.get_potential_energy() first",
            stacklevel=3,
        )


def _with_mesh(atoms: Atoms, keywords: dict[str, Any]) -> dict[str, Any]:
    """Spell out ASE's `kpts={"size" or "density": ..., "gamma": ...}`."""
    if not isinstance(kpts := keywords.get("kpts"), Mapping):
        return keywords
    if "kshift" in keywords:
        raise ValueError(f"kpts={kpts} sets the shift too; leave kshift out")
    if (~atoms.pbc & (widest_gaps(atoms) < LEAST_VACUUM)).any():
        warnings.warn(
            "ASE's mesh follows atoms.pbc, which is False along an axis with no vacuum; for a "
            "crystal, set atoms.pbc = True",
            stacklevel=2,
        )
    size, offsets = map(np.array, kpts2sizeandoffsets(atoms=atoms, **kpts))
    return keywords | {"kpts": size, "kshift": ((size + 1) / 2 + offsets * size).round(9) % 1}


def _fermi_level(result: Result, elsewhere: np.ndarray | None = None) -> float:
    """ASE counts a level at the Fermi level as empty, and would find no gap above full bands."""
    return (reference_level(result, elsewhere) + RESIDUAL * has_only_full_bands(result)) * Hartree


def properties(problem: Problem, result: Result, wanted: Collection[str]) -> dict[str, Any]:
    """Return a solved crystal's results under ASE's names, the wanted ones among them."""
    return _outputs(problem, result) | _derived(problem, result, wanted)


def _derived(problem: Problem, result: Result, wanted: Collection[str]) -> dict[str, Any]:
    """Return those that take time, if they are wanted."""
    energy: Any = problem.energy
    found, state = {}, (result.orbitals, result.occupations)
    if "magmoms" in wanted:
        found["magmoms"] = np.array(energy.magnetic_moments(*state))
    if "forces" in wanted or "stress" in wanted:
        forces, stress = jax.device_get(energy.forces_and_stress(*state))
        found["forces"] = forces * (Hartree / Bohr)
        found["stress"] = full_3x3_to_voigt_6_stress(stress) * (Hartree / Bohr**3)
    return found


def _outputs(problem: Problem, result: Result) -> dict[str, Any]:
    energy: Any = problem.energy
    E, A = float(result.energy), float(result.free_energy)
    model, f = energy.model, np.asarray(result.occupations)
    shape = (model.spins, -1, f.shape[-1])
    return {
        "free_energy": A * Hartree,
        "energy": zero_width_energy(problem.entropy, E, A) * Hartree,
        "magmom": float(energy.magnetization(f)),
        "fermi_level": _fermi_level(result),
        "eigenvalues": np.asarray(result.levels).reshape(shape) * Hartree,
        "occupations": f.reshape(shape) * (2 / model.spins),
        "ibz_kpoints": model.mesh.irreducible(np.eye(3)),
        "kpoint_weights": model.mesh.shares(),
    }


def _storable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _storable(entry) for key, entry in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, jax.Array):
        return np.asarray(value) if value.ndim else value.item()
    if isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [_storable(entry) for entry in value]
    plain = str | int | float | np.ndarray | np.generic | None
    return value if isinstance(value, plain) else repr(value)
