"""Isolated molecules, wires and sheets, and fields, against closed forms."""

import ase
import jax
import numpy as np
import pytest
from ase.build import bulk, fcc111
from ase.units import Bohr

from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.model.structure import from_atoms
from edft_jax.systems.crystal.observables.observable import Geometry, Observed
from edft_jax.systems.crystal.properties.nearest import grid_points
from edft_jax.systems.crystal.symmetry.group import find_operations
from tests.models import near

CELL, ATOM = np.diag([10.0, 11, 24]), np.array([5, 5.5, 12])
COULOMB = "ewald", "hartree", "local", "images"
# Two ions, and an electron beside each. They span most of a box of 20 bohr.
IONS = np.array([[0.0, 0, 0], [0.5, -0.4, 10]])
CLOUDS = IONS + np.array([[0.2, 0.1, 0.9], [0.7, -0.3, 0.4]])


def set_up(atoms, **keywords):
    return assemble(atoms, **{"cutoff": 5.0} | keywords)


def energy(names, cell, ions, clouds, pbc=True, sawtooth=None):
    """Add up some terms for hydrogen ions, and a Gaussian electron at each of the `clouds`."""
    atoms = ase.Atoms(f"H{len(ions)}", ions * Bohr, cell=cell * Bohr, pbc=pbc)
    model = set_up(atoms, kpts=(1, 1, 1), cutoff=8.0, sawtooth=sawtooth).energy

    @jax.jit
    def evaluate(model, cell, ions, clouds):
        offsets = grid_points(cell, model.basis.grid)[..., None, :] - clouds
        r = offsets - (offsets @ jax.numpy.linalg.inv(cell)).round() @ cell
        n = jax.numpy.exp(-(r**2).sum(-1)).sum(-1) / np.pi**1.5
        seen = Observed(n[None], {}, (), jax.numpy.linalg.det(cell) / n.size)
        geometry = Geometry(model.basis, cell, ions)
        return sum(t.energy(t.tabulate(geometry), seen) for t in map(model.part, names))

    return float(evaluate(model, cell, ions, clouds))


def between_images(steps):
    """Return the pair's energy a cell with its images at these steps, as point charges."""
    places, charges = np.vstack([IONS, CLOUDS]), np.array([1, 1, -1, -1])
    distances = np.linalg.norm(places - places[:, None] + steps[:, None, None], axis=-1)
    return charges @ (1 / distances).sum(0) @ charges / 2


def test_a_lone_ion_has_no_energy_without_its_images():
    ion, none = ATOM[None], np.zeros((0, 3))
    assert energy(["ewald"], CELL, ion, none) < -0.01
    assert energy(["ewald", "images"], CELL, ion, none, pbc=False) == near(0, abs=1e-6)


def test_a_molecule_or_wire_that_fills_its_box_has_no_images_wherever_it_sits():
    skewed = np.array([[12.0, 0, 0], [-3, 12, 0], [2, 1, 20]])
    alone = energy(COULOMB, np.diag([14.0, 14, 30]), IONS + 7, CLOUDS + 7, pbc=False)
    assert energy(COULOMB, skewed, IONS, CLOUDS, pbc=False) == near(alone, abs=3e-6)
    assert abs(energy(COULOMB[:3], skewed, IONS, CLOUDS) - alone) > 1e-3
    steps = np.arange(1, 5000)[:, None] * skewed[0]
    wire = energy(COULOMB, skewed, IONS - 3, CLOUDS - 3, pbc=(True, False, False))
    assert wire == near(alone + between_images(np.vstack([steps, -steps])), abs=3e-6)


def test_a_sheet_has_no_images_along_any_vector_however_that_leans():
    def found(third, order):
        cell = np.array([[10.0, 0, 0], [1, 10, 0], third])[order]
        return energy(COULOMB, cell, IONS, CLOUDS, pbc=np.array([True, True, False])[order])

    assert found([3, -4, 20], [2, 0, 1]) == near(found([0, 0, 40], [0, 1, 2]), abs=1e-6)


def test_a_dipole_in_a_field_and_its_images():
    def found(name, **keywords):
        return energy([name], CELL, ATOM[None], ATOM[None] - [0, 0, 1.5], **keywords)

    field = {"axis": 2, "field": 0.01, "top": 0.95}
    assert found("field", sawtooth=field) == near(-0.015, abs=1e-8)
    # Two ways to part a sheet from its images.
    cancelled = {"axis": 2, "top": 0.95, "cancels_dipole": True}
    expected = 2 * np.pi * 1.5**2 / np.linalg.det(CELL)
    assert found("field", sawtooth=cancelled) == near(expected, abs=1e-8)
    assert found("images", pbc=(True, True, False)) == near(expected, rel=1e-3)


def test_atoms_stay_as_given_unless_only_wrapping_leaves_a_vacuum():
    def separation(z):
        atoms = ase.Atoms("H2", [[0, 0, 0.5], [0, 0, z]], cell=[6, 6, 15])
        return np.diff(from_atoms(atoms).extent().scaled[:, 2])[0] * 15

    assert [separation(9.5), separation(14.7)] == near([9, -0.8])


def test_an_operation_that_exchanges_a_fragment_with_an_image_is_dropped():
    atoms = ase.Atoms("H2", [[3, 3, 3], [3, 3, 9]], cell=[6, 6, 12], pbc=True)
    assert len(find_operations(from_atoms(atoms), 1e-5)[0]) == 32
    atoms.pbc = True, True, False
    assert len(find_operations(from_atoms(atoms), 1e-5)[0]) == 16


def test_what_has_no_isolated_energy_is_refused():
    crystal, slab = bulk("Al"), fcc111("Al", (1, 1, 2), vacuum=5)
    crystal.pbc = True, True, False
    with pytest.raises(ValueError, match="along cell vector 3, but has no vacuum"):
        set_up(crystal)
    with pytest.raises(ValueError, match="a charged slab"):
        set_up(slab, charge=0.1)
    slab.set_initial_charges([-0.2, 0])
    with pytest.raises(ValueError, match="a charged slab"):
        set_up(slab)
    assert set_up(slab, charged_sheet=True).electrons == near(6.2)
