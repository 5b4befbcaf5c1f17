"""Isolated molecules and sheets, and fields, against closed forms."""

import ase
import jax
import numpy as np
from ase.units import Bohr

import edft_jax as edft
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.nearest import grid_points
from edft_jax.systems.crystal.surroundings import SURROUNDINGS, Sawtooth, Surroundings
from edft_jax.systems.crystal.terms.term import Density, Geometry
from tests.models import near

CELL, ATOM = np.diag([10.0, 11, 24]), np.array([5, 5.5, 12])


def energies(surroundings, names, cloud):
    """Return some terms for a hydrogen ion, and an electron density given by its offsets."""
    atoms = ase.Atoms("H", [ATOM * Bohr], cell=CELL * Bohr, info={SURROUNDINGS: surroundings})
    model = assemble(atoms, **edft.crystal.__kwdefaults__ | {"cutoff": 3.0}).energy.model

    @jax.jit
    def evaluate(model, cell, positions):
        n = cloud(grid_points(cell, model.basis.grid) - ATOM)
        density, geometry = (
            Density(n[None], np.linalg.det(CELL) / n.size),
            Geometry(model.basis, cell, positions),
        )
        terms = [model.term(name) for name in names]
        tables = [term.tabulate(geometry) for term in terms]
        return [
            term.energy(table, density, None) for term, table in zip(terms, tables, strict=True)
        ]

    return sum(evaluate(model, CELL, ATOM[None]))


def gaussian(r):
    return jax.numpy.exp(-(r**2).sum(-1)) / np.pi**1.5


def test_a_lone_ion_has_no_energy_without_its_images():
    def found(axes):
        return energies(
            Surroundings(axes), ["ewald", "images"][: 2 - axes // 3], lambda r: 0 * r[..., 0]
        )

    assert found(3) < -0.01
    assert found(0) == near(0, abs=1e-7)


def test_a_dipole_in_a_field_and_its_images():
    def displaced(r):
        return gaussian(r + np.array([0, 0, 1.5]))

    field = Surroundings(sawtooth=Sawtooth(2, 0.01, 0.95, 0.1, cancels_dipole=False))
    assert energies(field, ["field"], displaced) == near(-0.015, abs=1e-8)
    # Two ways to part a sheet from its images.
    cancelled = Surroundings(sawtooth=Sawtooth(2, 0, 0.95, 0.1, cancels_dipole=True))
    expected = 2 * np.pi * 1.5**2 / np.linalg.det(CELL)
    assert energies(cancelled, ["field"], displaced) == near(expected, abs=1e-8)
    assert energies(Surroundings(2), ["images"], displaced) == near(expected, rel=1e-3)
