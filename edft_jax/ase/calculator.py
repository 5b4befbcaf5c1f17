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
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator, SCFError, all_changes, compare_atoms
from ase.units import Bohr, Hartree

from edft_jax.ase import restart as restart_files
from edft_jax.ase.keywords import CRYSTAL, SOLVER, check, converted, storable, with_mesh
from edft_jax.ase.results import derived, fermi_level, log_line, outputs
from edft_jax.problem.problem import Problem
from edft_jax.result import Result
from edft_jax.solve.interrupt import must_stop
from edft_jax.solve.minimize import minimize
from edft_jax.solve.restart import starting_from
from edft_jax.status import ConvergenceWarning, Status
from edft_jax.support.extras import require
from edft_jax.support.pytree import replace
from edft_jax.systems.crystal.build import translate
from edft_jax.systems.crystal.model.spin import Spin, charges
from edft_jax.systems.crystal.properties.projections import Projections
from edft_jax.systems.crystal.properties.reference_level import shown_bands
from edft_jax.systems.crystal.properties.state import GroundState
from edft_jax.systems.crystal.start.history import SolutionHistory, continued, remember

if TYPE_CHECKING:  # Slow to import, and needed for bands alone.
    from ase.dft.kpoints import BandPath

PROPERTIES = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms", "dipole"]
# As ASE's other calculators spell them. The rest are in capitals.
SPELLINGS = {"pbesol": "PBEsol", "revpbe": "revPBE", "r2scan": "r2SCAN", "rvv10": "rVV10"}
Log = str | os.PathLike[str] | IO[str] | None


class EnsembleDFT(GetOutputsMixin, Calculator):
    """Plane-wave ensemble DFT, with the keywords of `crystal` and of `minimize`.

    Both cutoffs, `temperature` (as k_B T), `tolerance`, U and the like are in eV, and a number for
    `symmetry` is in Å. `kspacing` is per Å, with 2π; fields and forces are per Å too.
    Forces and stress belong to `free_energy`, and `energy` is extrapolated to zero smearing.
    An unconverged solve raises ASE's `SCFError`.

    Args:
        directory: Where the next three lie, unless they name a folder themselves.
        label: Keep the latest state in files whose names begin so.
        restart: The label of such files, from which to take the atoms, keywords and results.
        txt: A file to which each solve adds a line; "-" is standard output.

    Attributes:
        state: The last `GroundState`, in hartree and bohr, converged or not.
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
        self.state: GroundState | None = None
        self._history: SolutionHistory | None = None
        self._last_atoms: Atoms | None = None  # Those of the history. None forgets it.
        self._stored: tuple[Atoms, Result] | None = None  # From `restart`.
        self._bandpath: BandPath | None = None
        self.txt = _checked_log(txt)
        restart = restart and _within(directory, restart)
        label = None if label is None else os.fspath(label)
        super().__init__(restart, label=label, atoms=atoms, directory=directory, **keywords)
        if "cutoff" not in self.parameters:
            raise TypeError("EnsembleDFT needs a cutoff, in eV")

    @property
    def problem(self) -> Problem | None:
        return None if self.state is None else self.state.problem

    @property
    def result(self) -> Result | None:
        return None if self.state is None else self.state.result

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords. Changing only the solver's keeps the orbitals."""
        path = _checked_path(keywords.pop("bandpath", self._bandpath))
        txt = _checked_log(keywords.pop("txt", self.txt))
        places = {name: keywords.pop(name) for name in ("label", "directory") if name in keywords}
        check({**self.parameters, **keywords})  # First, so that an error changes nothing.
        if label := places.get("label"):
            places["label"] = _within(self.directory, label)
        for name, value in places.items():
            setattr(self, name, value)
        # Copies, or a list that was changed in place would seem to be the same as before.
        copies = {
            name: copy.deepcopy(keywords[name]) for name in keywords.keys() & CRYSTAL - {"xc"}
        }
        last_atoms, stored, self._bandpath, self.txt = self._last_atoms, self._stored, path, txt
        changed = super().set(**keywords | copies)
        if not changed.keys() & CRYSTAL:
            self._last_atoms, self._stored = last_atoms, stored
        return changed

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """Name what has changed. To ASE, unlike us, moments of zero are the same as none."""
        if not (changes := super().check_state(atoms, tol)) and self.state is not None:
            self.state.masses = atoms.get_masses()  # New ones need no solve.
        return [*changes, *_moments_came_or_went(self.atoms, atoms)]

    def reset(self) -> None:
        """Forget the results and the orbitals, so that the next solve starts from the atoms."""
        super().reset()
        self._last_atoms = self._stored = None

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
        if must_solve := system_changes or not self.results or self._last_atoms is None:
            self.results = {}
            self._solve(self.atoms)
        assert self.state is not None
        self.results |= derived(self.state, properties or ())
        if self.prefix is not None:
            keywords = {k: v for k, v in self.todict().items() if k not in ("method", "devices")}
            if must_solve:
                as_solved = replace(self.state.result, exact_levels=None)
                as_solved.save(self.label + restart_files.ORBITALS)
            saved = restart_files.Saved(self.atoms, keywords, self.results)
            restart_files.write_state(self.label, saved)

    def band_structure(self, path: "BandPath | None" = None, count: int | None = None) -> Any:
        """Return the lowest `count` levels along a path, at the density of the last solve."""
        if (path := _checked_path(path) or self._bandpath) is None:
            if count is not None:
                raise ValueError("count needs a path; pass what atoms.cell.bandpath returns")
            return super().band_structure()  # Of the mesh's own points.
        result = (state := self._solved()).result
        levels = state.bands(path, shown_bands(result, count))
        _warn_of_another_cell(path, self.atoms)
        energies = levels.reshape(-1, *levels.shape[-2:]) * Hartree
        spectrum = require("ase.spectrum.band_structure")
        return spectrum.BandStructure(path, energies, fermi_level(result, levels))

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        """Return the levels of an irreducible k-point. The first call converges the empty ones."""
        if "eigenvalues" not in self.results:
            levels = self._solved().levels()
            self.results["eigenvalues"] = levels.reshape(self._eigshape()) * Hartree
        return super().get_eigenvalues(kpt, spin)

    def get_bz_k_points(self) -> np.ndarray:
        """Return the whole mesh, in reciprocal lattice vectors."""
        mesh = self._last_energy.layout.kpoints
        return np.array(mesh.points[: np.prod(mesh.sizes) or None])

    def get_bz_to_ibz_map(self) -> np.ndarray:
        """Return the irreducible point that stands for each point of the mesh."""
        return np.array(self._last_energy.layout.kpoints.blocks[: len(self.get_bz_k_points())])

    def get_xc_functional(self) -> str:
        """Return the functional's name. If the pseudopotentials choose it, that takes a solve."""
        xc = self.parameters.get("xc") or self._solved_energy.xc
        if not isinstance(xc, str):
            return getattr(xc, "__name__", type(xc).__name__)
        return SPELLINGS.get(xc.lower(), xc.upper().replace("VDW", "vdW"))

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> np.ndarray:
        """Return valence electrons per Å³ on a grid over the cell: of one spin, or of both."""
        each = charges(self._solved().density()) / Bohr**3
        if spin is not None and self._solved_energy.spin is Spin.NONCOLLINEAR:
            raise ValueError(
                "non-collinear spin has no density of one spin; see calc.state.density()"
            )
        return each.sum(0) if spin is None else each.repeat(2 // len(each), 0)[spin] * len(each) / 2

    def get_electrostatic_potential(self) -> np.ndarray:
        """Return an electron's electrostatic energy on that grid, on the scale of the levels."""
        return self._solved().potential() * Hartree

    def get_work_functions(self) -> np.ndarray:
        """Return those of a slab's lower and upper face."""
        return self._solved().work_functions() * Hartree

    def get_number_of_electrons(self) -> float:
        """Return the valence electrons, which with `fermi_level` are a result."""
        return float(np.sum(self._solved().problem.electrons))

    def get_projections(self, kpts: Any = None, count: int | None = None) -> Projections:
        """Return what `GroundState.projections` does, in eV."""
        return self._solved().projections(kpts, count).in_units(Hartree)

    def get_pseudo_wave_function(
        self, band: int = 0, kpt: int = 0, spin: int = 0, broadcast: bool = True, pad: bool = True
    ) -> np.ndarray:
        """Return an orbital of an irreducible k-point on that grid, with its Bloch phase."""
        return self._solved().orbital(band, kpt, spin) / Bohr**1.5

    @property
    def _solved_energy(self) -> Any:
        return self._solved().problem.energy

    @property
    def _last_energy(self) -> Any:
        """That of the last solve, converged or not."""
        return (self.state or self._solved()).problem.energy

    def _solved(self) -> GroundState:
        if self.atoms is None:
            raise ValueError("nothing is solved yet; call atoms.get_potential_energy() first")
        if not self.results or self._last_atoms is None:
            self.calculate(system_changes=[])
        assert self.state is not None
        return self.state

    def _eigshape(self) -> tuple[int, ...]:
        return self._get("occupations").shape

    def _outputmixin_get_results(self) -> Mapping[str, Any]:
        return self.results

    def _keywords(self, names: Any) -> dict[str, Any]:
        return converted({name: own for name, own in self.parameters.items() if name in names})

    def _solve(self, atoms: Atoms) -> None:
        old, history = self._last_atoms, self._history
        changes = all_changes if old is None else compare_atoms(old, atoms)
        if {*changes, *_moments_came_or_went(old, atoms)} - {"positions", "cell"}:
            history = None
        model, given = translate(atoms, with_mesh(atoms, self._keywords(CRYSTAL)))
        is_spread = self.parameters.get("devices") is not None
        history, problem = continued(history, model, given, is_spread)
        problem = self._started(atoms, problem)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = minimize(problem, **self._keywords(SOLVER))
        # Only now, so that an error above leaves these as they belong together.
        self._history = remember(history, model.structure, problem, result)
        self.state = GroundState(self._history.problem, result)
        self.state.masses = atoms.get_masses()
        self._last_atoms, self._stored = atoms.copy(), None
        if self.txt is not None:
            self._log(log_line(atoms, self.state))
        if result.status == Status.INTERRUPTED and not must_stop():
            raise KeyboardInterrupt
        if not result.converged:
            raise SCFError(
                f"not converged after {result.steps} steps, with residual "
                f"{float(result.residual) * Hartree:.1e} eV: {Status(int(result.status)).message}"
            )
        self.results = outputs(self.state)

    def _started(self, atoms: Atoms, problem: Problem) -> Problem:
        """Start from the orbitals of `restart`, if they are of these atoms."""
        if self._stored is not None and not compare_atoms(self._stored[0], atoms):
            with contextlib.suppress(ValueError):  # They merely save time.
                return starting_from(problem, self._stored[1], "restart")
        return problem

    def _log(self, line: str) -> None:
        if isinstance(self.txt, str | os.PathLike) and self.txt != "-":
            (path := Path(_within(self.directory, self.txt))).parent.mkdir(
                parents=True, exist_ok=True
            )
            with path.open("a", encoding="utf-8") as file:
                print(line, file=file)
        else:
            print(line, file=sys.stdout if isinstance(self.txt, str) else self.txt, flush=True)


def _within(directory: str | os.PathLike[str], name: str | os.PathLike[str]) -> str:
    """Put a file in the directory, unless its name has a folder."""
    return os.path.join("" if os.path.dirname(name) else directory, name)


def _moments_came_or_went(old: Atoms | None, new: Atoms) -> list[str]:
    name = "initial_magmoms"
    return [name] if old is not None and old.has(name) != new.has(name) else []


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
