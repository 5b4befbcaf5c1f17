"""Read `outdir/prefix.save`, whether pw.x wrote it or we did."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from edft_jax.files.pw import arrays, matrices, xml
from edft_jax.files.pw.folder import latest
from edft_jax.files.pw.structure import counted_rows, position_axes
from edft_jax.files.pw.syntax import Card, PwInput
from edft_jax.files.upf import RYDBERG, functional_named
from edft_jax.problem.problem import Problem
from edft_jax.pw.job import Job
from edft_jax.pw.standin import saving
from edft_jax.systems.crystal.basis.bloch import Bloch, Operations, find_images
from edft_jax.systems.crystal.model.spin import Spin, by_pauli
from edft_jax.systems.crystal.properties.frozen import FrozenDensity
from edft_jax.systems.crystal.start.saved import filled_states, starting_from_states
from edft_jax.systems.xc.functional import META_GGAS


@dataclass(frozen=True, eq=False)
class Saved:
    """In hartree and bohr."""

    folder: Path
    status: int | None
    labels: list[str]
    cell: np.ndarray
    alat: float
    positions: np.ndarray
    operations: Operations  # They turn spin if the run had spinors.
    is_magnetic: bool  # With spinors.
    kpoints: np.ndarray  # Scaled.
    levels: np.ndarray  # (spins, k, n)
    occupations: np.ndarray
    fermi_levels: np.ndarray
    has_orbitals: bool
    has_hubbard: bool
    functional: str

    @property
    def has_spinors(self) -> bool:
        return self.operations.turns is not None

    def in_place_of_input(self, pw: PwInput) -> PwInput:
        """Return the input with the saved cell and positions."""
        rows = counted_rows(pw, "atomic_positions")
        if [row[0].lower() for row in rows] != [label.lower() for label in self.labels]:
            raise ValueError(f"{self.folder} is of other atoms than the input has")
        return with_geometry(pw, self.cell, self.alat, self.positions)

    def density(self, job: Job) -> FrozenDensity:
        millers, values, _ = arrays.read_density(self.folder / saving.DENSITY)
        waves = np.array([[1, 1], [1, -1]]) @ values / 2 if len(values) == 2 else values
        spins, occupancies, hubbard = len(waves), {}, {}
        if saving.has_paw(job):
            layout = 4 if self.has_spinors else spins, *saving.paw_layout(job)
            found = matrices.read_paw(self.folder / saving.PAW, *layout)
            occupancies = {atom: own[:spins] for atom, own in found.items()}
        if job.hubbard.shells and self.has_spinors:
            blocks = matrices.read_spinor_hubbard(
                self.folder / saving.HUBBARD, saving.hubbard_layout(job)[0]
            )
            hubbard = {bond: by_pauli(own) for bond, own in blocks.items()}
        elif job.hubbard.shells:
            hubbard = matrices.read_hubbard(
                self.folder / saving.HUBBARD, spins, *saving.hubbard_layout(job)
            )
        has_tau = job.keywords["xc"] in META_GGAS and self.functional in META_GGAS
        tau = RYDBERG * arrays.read_density(self.folder / saving.TAU).values if has_tau else None
        return FrozenDensity(millers, waves, occupancies, hubbard, tau)

    def start(self, job: Job, problem: Problem) -> Problem:
        """Start from the orbitals if they have the problem's k-points, or from the density."""
        energy: Any = problem.energy
        try:
            if self.labels != [job.species[kind].name for kind in job.kinds]:
                raise ValueError(f"{self.folder} is of other atoms")
            if len(self.levels) < energy.spin.channels:
                raise ValueError(f"{self.folder} has no spin")
            if energy.spin is Spin.NONCOLLINEAR and not self.is_magnetic:
                raise ValueError(f"{self.folder} has no non-collinear moments")
            points, signs = (
                energy.layout.kpoints.irreducible(),
                (1,) if self.is_magnetic else (1, -1),
            )
            images = list(filter(None, find_images(self.kpoints, self.operations, points, signs)))
            is_alike = self.has_spinors == energy.spin.has_spinors
            if self.has_orbitals and is_alike and len(images) == len(points):
                try:
                    states = [self._states(own.source).image(*own[1:]) for own in images]
                except (OSError, ValueError) as error:
                    warnings.warn(f"the start is from the density, since {error}", stacklevel=1)
                else:
                    f = self.occupations[:, [own.source for own in images]]
                    return starting_from_states(problem, states, f, self.fermi_levels)
            density = self.density(job)
            scale = job.electrons / density.electrons(abs(np.linalg.det(energy.cell)))
            found = filled_states(problem, replace(density, waves=scale * density.waves))
            return starting_from_states(problem, *found)
        except (OSError, ValueError) as error:
            warnings.warn(f"the start is from free atoms, since {error}", stacklevel=1)
            return problem

    def _states(self, index: int) -> Bloch:
        spins = len(self.levels)
        stems = (self.folder / saving.orbital_stem(spins, spin, index) for spin in range(spins))
        found, n = list(map(arrays.read_orbitals, stems)), self.levels.shape[-1]
        if any(len(own.values) != n for own in found):
            raise ValueError(f"the orbitals in {self.folder} are not those of its XML file")
        orbitals = np.array([own.values.T for own in found]).reshape(-1, len(found[0].millers), n)
        return Bloch(self.kpoints[index], found[0].millers, self.levels[:, index], orbitals)


def read_saved(folder: Path) -> Saved:
    folder = latest(folder)
    if not (path := folder / xml.NAME).is_file():
        raise FileNotFoundError(
            f"there is no {path}; run scf first, with the same prefix and outdir"
        )
    output, status = xml.read_output(path)

    def is_set(path: str) -> bool:
        return (output.findtext(path) or "").strip() == "true"

    try:
        atoms, bands = "atomic_structure/atomic_positions/atom", "band_structure/ks_energies"
        cell, alat = (
            xml.numbers(output, "atomic_structure/cell/*"),
            float(output.findall("atomic_structure")[0].attrib["alat"]),
        )
        spins = 1 + is_set("band_structure/lsda")
        kpoints = xml.numbers(output, f"{bands}/k_point").reshape(-1, 3) @ cell.T / alat
        levels, f = (
            xml.numbers(output, f"{bands}/{tag}")
            .reshape(len(kpoints), spins, -1 if len(kpoints) else 0)
            .swapaxes(0, 1)
            for tag in ("eigenvalues", "occupations")
        )
        t = -xml.numbers(output, "symmetries/symmetry/fractional_translation").reshape(-1, 3)
        W = xml.numbers(output, "symmetries/symmetry/rotation").reshape(-1, 3, 3)[: len(t)]
        infos = output.findall("symmetries/symmetry/info")[: len(t)]
        signs = np.array([-1 if own.get("time_reversal") == "true" else 1 for own in infos])
        R = np.linalg.inv(cell) @ W.mT @ cell
        turns = R * (signs * np.linalg.det(R).round())[:, None, None]
        tags = "two_fermi_energies", "fermi_energy", "highestOccupiedLevel"
        candidates = (xml.numbers(output, f"band_structure/{tag}").ravel() for tag in tags)
        mu = next((own for own in candidates if own.size), np.zeros(1))
        labels, positions = (
            [own.attrib["name"] for own in output.iterfind(atoms)],
            xml.numbers(output, atoms),
        )
    except (ValueError, KeyError, IndexError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    is_collected = any((own.text or "").strip() == "true" for own in output.iter("wf_collected"))
    has_orbitals = is_collected and any(
        saving.ORBITAL_FILES.fullmatch(own.name) for own in folder.iterdir()
    )
    has_hubbard = output.find("dft/dftU") is not None
    return Saved(
        folder,
        status,
        labels,
        cell,
        alat,
        positions,
        Operations(W, t, turns if is_set("band_structure/noncolin") else None),
        is_set("band_structure/noncolin") and is_set("magnetization/do_magnetization"),
        kpoints,
        levels,
        f,
        mu,
        has_orbitals,
        has_hubbard,
        functional_named(output.findtext("dft/functional", "")),
    )


def with_geometry(pw: PwInput, cell: np.ndarray, alat: float, positions: np.ndarray) -> PwInput:
    """Return the input with another cell and other positions, in bohr."""
    rows, unit = counted_rows(pw, "atomic_positions"), pw.card("atomic_positions").option
    places = (positions @ np.linalg.inv(position_axes(unit, cell, alat))).tolist()
    rows = [[row[0], *map(repr, own), *row[4:]] for row, own in zip(rows, places, strict=True)]
    return replace(
        pw, cards=pw.cards | {"atomic_positions": Card(unit, rows)}, saved_cell=(cell, alat)
    )
