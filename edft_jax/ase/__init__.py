"""`EnsembleDFT`, a calculator for the Atomic Simulation Environment. It speaks eV and Å."""

import contextlib
import copy
import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from edft_jax.problem.problem import Problem, matched_to
from edft_jax.result import Result
from edft_jax.solve.minimize import minimize
from edft_jax.solve.restart import solver_occupations, starting_from
from edft_jax.status import ConvergenceWarning, Status
from edft_jax.support.extras import require
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal import fields
from edft_jax.systems.crystal.build import assemble, crystal
from edft_jax.systems.crystal.empty_levels import converged_orbitals
from edft_jax.systems.crystal.keywords import symmetry_tolerance
from edft_jax.systems.crystal.reuse.history import (
    SolutionHistory,
    has_barely_moved,
    is_near,
    mended_as_before,
    remember,
    start_from,
    with_spin_as_before,
)
from edft_jax.systems.crystal.sizes import AtLeast
from edft_jax.systems.crystal.spectrum.bands import bands
from edft_jax.systems.crystal.spectrum.states import shown_bands
from edft_jax.systems.crystal.structure import Structure, from_atoms
from edft_jax.systems.crystal.symmetrise import symmetrised

if not TYPE_CHECKING:
    require("ase")

from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator, SCFError, all_changes, compare_atoms
from ase.units import Bohr, Hartree

from edft_jax.ase import restart as restart_files
from edft_jax.ase.keywords import CRYSTAL, SOLVER, check, in_atomic_units, storable, with_mesh
from edft_jax.ase.results import derived, fermi_level, log_line, outputs

if TYPE_CHECKING:  # Slow to import, and needed for bands alone.
    from ase.dft.kpoints import BandPath

__all__ = ["EnsembleDFT"]

PROPERTIES = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms", "dipole"]
# As ASE's other calculators spell them. The rest are in capitals.
SPELLINGS = {"pbesol": "PBEsol", "revpbe": "revPBE"}
Log = str | os.PathLike[str] | IO[str] | None


class EnsembleDFT(GetOutputsMixin, Calculator):
    """Plane-wave ensemble DFT, with the keywords of `crystal` and of `minimize`.

    Both cutoffs, `temperature` (as k_B T), `hubbard` and `tolerance` are in eV, and a number for
    `symmetry` is in Å. `kspacing` is per Å, with 2π. Forces and stress belong to `free_energy`;
    `energy` is extrapolated to zero smearing. An unconverged solve raises ASE's `SCFError`.

    Args:
        directory: Where the next three lie, unless they name a folder themselves.
        label: Keep the latest state in files whose names begin so.
        restart: The label of such files, from which to take the atoms, keywords and results.
        txt: A file to which each solve adds a line; "-" is standard output.

    Attributes:
        problem: The last `Problem`, in hartree and bohr.
        result: Its `Result`, converged or not.
    """

    implemented_properties = PROPERTIES
    accepts_bandpath_keyword = True  # So ASE's `calculate_band_structure` leaves `kpts` alone.
    discard_results_on_any_change = True

    def __init__(
        self,
        *,
        atoms: Atoms | None = None,
        directory: str | os.PathLike[str] = ".",
        label: str | os.PathLike[str] | None = None,
        restart: str | os.PathLike[str] | None = None,
        txt: Log = None,
        **keywords: Any,
    ) -> None:
        self.problem: Problem | None = None
        self.result: Result | None = None
        self._set_up_for: Atoms | None = None
        self._history: SolutionHistory | None = None
        self._bandpath: BandPath | None = None
        self._has_added_bands = False
        self._stored: tuple[Atoms, Result] | None = None  # From `restart`.
        self._psi: np.ndarray | None = None
        self.txt = _checked_log(txt)
        if restart is not None and not os.path.dirname(restart):
            restart = os.path.join(directory, restart)
        label = None if label is None else os.fspath(label)
        super().__init__(restart, label=label, atoms=atoms, directory=directory, **keywords)
        check(self.parameters)
        if "cutoff" not in self.parameters:
            raise TypeError("EnsembleDFT needs a cutoff, in eV")

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords. Changing only the solver's keeps the orbitals."""
        path = _checked_path(keywords.pop("bandpath", self._bandpath))
        txt = _checked_log(keywords.pop("txt", self.txt))
        places = {name: keywords.pop(name) for name in ("label", "directory") if name in keywords}
        check(keywords)  # Before any is stored, so that an error leaves the calculator as it was.
        meshes = [{**self.parameters, **keywords}.get(name) for name in ("kpts", "kspacing")]
        if not any(own is None for own in meshes):
            raise ValueError("kpts and kspacing both choose the k-mesh; set one of them to None")
        if label := places.get("label"):
            places["label"] = os.path.join("" if os.path.dirname(label) else self.directory, label)
        for name, value in places.items():
            setattr(self, name, value)
        # Copies, or a list that was changed in place would seem to be the same as before.
        copies = {name: copy.copy(keywords[name]) for name in keywords.keys() & CRYSTAL - {"xc"}}
        set_up_for, stored, self._bandpath, self.txt = self._set_up_for, self._stored, path, txt
        changed = super().set(**keywords | copies)
        if not changed.keys() & CRYSTAL:
            self._set_up_for, self._stored = set_up_for, stored
        return changed

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """Name what has changed. To ASE, moments of zero are the same as none."""
        changes, name = super().check_state(atoms, tol), "initial_magmoms"
        if self.atoms is not None and self.atoms.has(name) != atoms.has(name):
            return [*changes, name]
        return changes

    def reset(self) -> None:
        """Forget the results and the orbitals, so that the next solve starts from the atoms."""
        super().reset()
        self._set_up_for = self._stored = None

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """Return the keywords in a form that trajectories and databases can store."""
        return storable(self.parameters)

    def read(self, label: str | os.PathLike[str]) -> None:
        """Take up the state that a calculator with this label has left."""
        saved, result = restart_files.read(os.fspath(label))
        self.reset()
        self.atoms, self.results = saved.atoms, saved.results
        self.parameters = self.get_default_parameters()
        self.parameters.update(saved.parameters)
        self._stored = None if result is None else (saved.atoms.copy(), result)

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = None, system_changes: Any = all_changes
    ) -> None:
        """Solve if need be, then find those of the other properties that are asked for."""
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise ValueError("the calculator has no atoms; set atoms.calc and ask the atoms")
        if must_solve := system_changes or not self.results or self._set_up_for is None:
            self.results, self._psi = {}, None
            self._solve(self.atoms)
        assert self.problem is not None
        assert self.result is not None
        self.results |= derived(self.problem, self.result, properties or ())
        if self.prefix is not None:
            keywords = {k: v for k, v in self.todict().items() if k not in ("method", "devices")}
            if must_solve:
                replace(self.result, exact_levels=None).save(self.label + restart_files.ORBITALS)
            saved = restart_files.Saved(self.atoms, keywords, self.results)
            restart_files.write_state(self.label, saved)

    def band_structure(self, path: "BandPath | None" = None, count: int | None = None) -> Any:
        """Return the lowest `count` levels along a path, at the density of the last solve."""
        if (path := _checked_path(path) or self._bandpath) is None:
            if count is not None:
                raise ValueError("count needs a path; pass what atoms.cell.bandpath returns")
            return super().band_structure()  # Of the mesh's own points.
        problem, result = self._solved()
        levels = bands(problem, result, path, shown_bands(result, count))
        _warn_of_another_cell(path, self.atoms)
        energies = levels.reshape(-1, *levels.shape[-2:]) * Hartree
        spectrum = require("ase.spectrum.band_structure")
        return spectrum.BandStructure(path, energies, fermi_level(result, levels))

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        """Return the levels of an irreducible k-point. The first call converges the empty ones."""
        if "eigenvalues" not in self.results:
            levels = np.asarray(self._solved()[1].levels)
            self.results["eigenvalues"] = levels.reshape(self._eigshape()) * Hartree
        return super().get_eigenvalues(kpt, spin)

    def get_bz_k_points(self) -> np.ndarray:
        """Return the whole mesh, in reciprocal lattice vectors."""
        mesh = self._last_energy.model.mesh
        return np.array(mesh.points[: np.prod(mesh.sizes) or None])

    def get_bz_to_ibz_map(self) -> np.ndarray:
        """Return the irreducible point that stands for each point of the mesh."""
        return np.array(self._last_energy.model.mesh.blocks[: len(self.get_bz_k_points())])

    def get_xc_functional(self) -> str:
        """Return the functional's name. If the pseudopotentials choose it, that takes a solve."""
        xc = self.parameters.get("xc") or self._energy.xc
        if not isinstance(xc, str):
            return getattr(xc, "__name__", type(xc).__name__)
        return SPELLINGS.get(xc.lower(), xc.upper())

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> np.ndarray:
        """Return valence electrons per Å³ on a grid over the cell: of one spin, or of both."""
        each = fields.densities(self._energy, *self._state()) / Bohr**3
        return each.sum(0) if spin is None else each.repeat(2 // len(each), 0)[spin] * len(each) / 2

    def get_electrostatic_potential(self) -> np.ndarray:
        """Return an electron's electrostatic energy on that grid, on the scale of the levels."""
        return fields.electrostatic_potential(self._energy, *self._state()) * Hartree

    def get_pseudo_wave_function(
        self, band: int = 0, kpt: int = 0, spin: int = 0, broadcast: bool = True, pad: bool = True
    ) -> np.ndarray:
        """Return an orbital of an irreducible k-point on that grid, with its Bloch phase."""
        X, f = self._state()
        if self._psi is None:
            self._psi = fields.pseudo_orbitals(
                self._energy, converged_orbitals(self._energy, X, f), f
            )
        psi = self._psi.reshape(-1, *X.shape[-3:])
        return fields.orbital_on_grid(self._energy, psi[spin, kpt, :, band], kpt) / Bohr**1.5

    @property
    def _energy(self) -> Any:
        return self._solved()[0].energy

    @property
    def _last_energy(self) -> Any:
        """That of the last solve, converged or not."""
        return self._energy if self.problem is None else self.problem.energy

    def _solved(self) -> tuple[Problem, Result]:
        if self.atoms is None:
            raise ValueError("nothing is solved yet; call atoms.get_potential_energy() first")
        if not self.results or self._set_up_for is None:
            self.calculate(system_changes=[])
        assert self.problem is not None
        assert self.result is not None
        return self.problem, self.result

    def _state(self) -> tuple[Any, Any]:
        _, result = self._solved()
        return result.orbitals, result.occupations

    def _eigshape(self) -> tuple[int, ...]:
        return self._get("occupations").shape

    def _outputmixin_get_results(self) -> Mapping[str, Any]:
        return self.results

    def _keywords(self, names: Any) -> dict[str, Any]:
        given = self.parameters.items()
        return {name: in_atomic_units(name, value) for name, value in given if name in names}

    def _solve(self, atoms: Atoms) -> None:
        old = self._set_up_for
        changes = all_changes if old is None else compare_atoms(old, atoms)
        history, structure = self._history, from_atoms(atoms)
        if (
            history is None
            or old is None
            or set(changes) - {"positions", "cell"}
            or old.has("initial_magmoms") != atoms.has("initial_magmoms")
            or not is_near(history, structure)
        ):
            history = None
        problem = None if history is None or "cell" in changes else self._moved(atoms, structure)
        is_new = problem is None
        if problem is None:
            problem = self._assembled(atoms, structure, history)
        if history is not None:
            spread = self.parameters.get("devices") is not None
            history, problem = start_from(history, structure, problem, spread)
        elif self._stored is not None and not compare_atoms(self._stored[0], atoms):
            with contextlib.suppress(ValueError):  # The stored orbitals merely save time.
                problem = starting_from(problem, self._stored[1], "restart")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = minimize(problem, **self._keywords(SOLVER))
        # Only now, so that an error above leaves these as they belong together.
        self._has_added_bands &= history is not None
        self._has_added_bands |= result.orbitals.shape[-1] != problem.shape[-1]
        self.problem, self.result = (problem := matched_to(problem, "result", result)), result
        self._set_up_for, self._stored = atoms.copy() if is_new else old, None
        solved = replace(result, occupations=solver_occupations(problem, result))
        self._history = remember(history, structure, problem, solved)
        if self.txt is not None:
            self._log(log_line(atoms, problem, result))
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if not result.converged:
            raise SCFError(
                f"not converged after {result.steps} steps, with residual "
                f"{float(result.residual) * Hartree:.1e} eV: {Status(int(result.status)).message}"
            )
        self.results = outputs(problem, result)

    def _assembled(
        self, atoms: Atoms, structure: Structure, history: SolutionHistory | None
    ) -> Problem:
        keywords = (crystal.__kwdefaults__ or {}) | with_mesh(atoms, self._keywords(CRYSTAL))
        if history is None:
            return assemble(atoms, **keywords)
        if self._has_added_bands:
            keywords["bands"] = AtLeast(history.states[-1].levels.shape[-1])
        if has_barely_moved(history, structure) and not symmetry_tolerance(keywords["symmetry"]):
            mended, atoms = mended_as_before(history, structure), atoms.copy()
            atoms.cell, keywords["positions"] = mended.cell * Bohr, mended.positions
        return with_spin_as_before(history, assemble(atoms, **keywords))

    def _moved(self, atoms: Atoms, structure: Structure) -> Problem | None:
        """Return the last problem at the new positions, unless they break its symmetry."""
        old, history, problem = self._set_up_for, self._history, self.problem
        assert old is not None
        assert history is not None
        assert problem is not None
        energy, mended = history.energy, mended_as_before(history, structure)
        # Atoms that a tolerance moves, then or now, must be set up as a fresh start would.
        slack = symmetry_tolerance(self._keywords(CRYSTAL).get("symmetry"))
        if slack and (mended is not structure or symmetrised(structure, slack) is not structure):
            return None
        steps = old.cell.scaled_positions(atoms.positions - old.positions)
        group = energy.model.symmetry
        if group is not None and not group.survives((steps - steps.round()) @ structure.cell):
            return None
        return replace(problem, energy=energy.at(energy.cell, mended.positions))

    def _log(self, line: str) -> None:
        if isinstance(self.txt, str | os.PathLike) and self.txt != "-":
            folder = "" if os.path.dirname(self.txt) else self.directory
            (path := Path(folder, self.txt)).parent.mkdir(parents=True, exist_ok=True)
            with path.open("a", encoding="utf-8") as file:
                print(line, file=file)
        else:
            print(line, file=sys.stdout if isinstance(self.txt, str) else self.txt, flush=True)


def _checked_log(txt: Any) -> Log:
    if not isinstance(txt, str | os.PathLike | None) and not hasattr(txt, "write"):
        raise TypeError(f"txt={txt!r}: pass a file's name, an open file, '-' or None")
    return txt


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
