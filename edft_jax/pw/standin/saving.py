"""Write `outdir/prefix.save`."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edft_jax.files.pw import arrays, matrices, xml
from edft_jax.files.pw.folder import replacing_folder
from edft_jax.files.result_file import replacing
from edft_jax.files.upf import RYDBERG
from edft_jax.files.upf_local import with_local
from edft_jax.pw.job import Job
from edft_jax.pw.keywords import FROZEN, calculation
from edft_jax.pw.species import file_names
from edft_jax.pw.standin.control import Control
from edft_jax.pw.standin.listing import Listing
from edft_jax.pw.standin.schema_output import Outcome, document
from edft_jax.systems.crystal.basis.bloch import Bloch
from edft_jax.systems.crystal.model.lattice import reciprocal
from edft_jax.systems.crystal.model.species import LETTERS
from edft_jax.systems.crystal.model.spin import Spin, by_spins
from edft_jax.systems.crystal.properties.frozen import FrozenDensity

DENSITY, TAU, PAW, HUBBARD = "charge-density", "ekin-density", "paw.txt", "occup.txt"
ORBITAL_FILES = re.compile(r"wfc(up|dw)?\d+\.(dat|hdf5)")
DENSITY_FILES = re.compile(r"(charge|ekin)-density\.(dat|hdf5)|paw\.txt|occup\.txt")


@dataclass
class NewFolder:
    """One that is being filled."""

    control: Control
    path: Path
    has_orbitals: bool = False

    def write_orbitals(self, listing: Listing, index: int, states: Bloch) -> None:
        if not self.control.writes("orbitals"):
            return
        k, rows = listing.kpoints[index], listing.plane_waves(index)
        millers, vectors = listing.waves[rows], reciprocal(listing.structure.cell)
        values, labels = states.on(k, millers).mT, {"ik": index + 1, "ngw": int(rows[-1]) + 1}
        if listing.spin.has_spinors:  # A band's down part follows its up part.
            values = np.concatenate(values, -1)[None]
        for spin in range(listing.spins):
            waves = arrays.Waves(millers, values[spin % len(values)], listing.is_gamma)
            stem = self.path / orbital_stem(listing.spins, spin, index)
            arrays.write_orbitals(
                stem, self.control.forms, waves, vectors, k @ vectors, **labels, ispin=spin + 1
            )
        self.has_orbitals = True

    def write_density(self, listing: Listing, density: FrozenDensity) -> None:
        """It has the waves of the listing, and its spins."""
        job, n = listing.job, density.waves
        values = np.array([n.sum(0), n[0] - n[1]]) if listing.spins == 2 else n
        # Unlike the density, τ is kept for each spin.
        fields = {DENSITY: values} | ({} if density.tau is None else {TAU: density.tau / RYDBERG})
        for stem, own in fields.items():
            waves = arrays.Waves(density.millers, own, listing.is_gamma)
            arrays.write_density(
                self.path / stem, self.control.forms, waves, reciprocal(listing.structure.cell)
            )
        if has_paw(job):
            # Spinors have room for a magnetization even if there is none.
            kind = Spin.NONCOLLINEAR if listing.spin.has_spinors else listing.spin
            matrices.write_paw(
                self.path / PAW, density.with_spin(kind).occupancies, *paw_layout(job)
            )
        if job.hubbard.shells and listing.spin.has_spinors:
            by_spin = {atom: by_spins(N) for atom, N in density.shells.items()}
            matrices.write_spinor_hubbard(self.path / HUBBARD, by_spin, hubbard_layout(job)[0])
        elif job.hubbard.shells:
            matrices.write_hubbard(self.path / HUBBARD, density.hubbard, *hubbard_layout(job))

    def write_pseudopotentials(self, job: Job) -> None:
        for name, own in dict(zip(file_names(job.species), job.species, strict=True)).items():
            content, potential = own.content, own.potential
            if potential.has_cut_tail:
                content = with_local(content, potential.local_as_used)
            (self.path / name).write_bytes(content)

    def write_xml(self, first: Listing, outcome: Outcome, shells: dict[int, np.ndarray]) -> None:
        text = document(self.control, first, outcome, shells, self.has_orbitals)
        (self.path / xml.NAME).write_text(text, "utf-8")


@contextlib.contextmanager
def new_folder(control: Control, job: Job) -> Iterator[NewFolder]:
    """Put it in the old one's place, unless the block ends in an error."""
    is_frozen = calculation(job.pw) in FROZEN
    outdated = [ORBITAL_FILES] * control.writes("orbitals")
    outdated += [DENSITY_FILES] * (control.writes("density") and not is_frozen)

    def is_outdated(name: str) -> bool:
        return any(own.fullmatch(name) for own in outdated)

    with replacing_folder(control.folder, is_outdated) as path:
        yield (folder := NewFolder(control, path))
        if control.writes("density"):
            folder.write_pseudopotentials(job)
    with replacing(control.path(".xml"), "wb") as file:
        file.write((control.folder / xml.NAME).read_bytes())


def orbital_stem(spins: int, spin: int, index: int) -> str:
    return f"wfc{('up', 'dw')[spin] * (spins == 2)}{index + 1}"


def has_paw(job: Job) -> bool:
    return any(own.data.partial_waves for own in job.species)


def paw_layout(job: Job) -> tuple[list[list[int]], np.ndarray]:
    """Return the angular momenta of each species' projectors, and each atom's species."""
    return [[p.momentum for p in own.data.projectors] for own in job.species], job.kinds


def hubbard_layout(job: Job) -> tuple[list[int | None], Any]:
    """Return the angular momentum of each atom's shell, and its bonds."""
    momenta = {kind: LETTERS.index(own["shell"][-1]) for kind, own in job.hubbard.shells.items()}
    return [momenta.get(kind) for kind in job.kinds], job.hubbard.bonds(len(job.kinds))
