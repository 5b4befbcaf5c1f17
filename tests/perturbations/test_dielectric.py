"""The response to a field, against ph.x and against a molecule's dipole."""

import ase.build
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr

import edft_jax as edft
from tests.models import near
from tests.perturbations.test_phonons import STEP, frequencies, solved
from tests.systems.crystal.upf_files import DEBIAN, needs_debian

pytestmark = pytest.mark.slow


@needs_debian
def test_an_ultrasoft_oxide_is_as_in_ph_x():
    """The references are from ph.x 7.5 and dynmat.x, with the acoustic sum rules."""
    files = {"Mg": DEBIAN / "Mg.pz-n-vbc.UPF", "O": DEBIAN / "O.pz-rrkjus.UPF"}
    keywords = {"kpts": (2, 2, 2), "kshift": (0.5, 0.5, 0.5), "pseudopotential": files}
    state = solved(ase.build.bulk("MgO", "rocksalt", 4.2), 15, **keywords)
    polar = edft.dielectric(state)
    assert polar.epsilon == near(3.19934 * np.eye(3), abs=1e-3)
    assert polar.born_charges == near(np.multiply.outer([1.95665, -1.95665], np.eye(3)), abs=2e-3)
    phonon = edft.phonons(state, (1, 1, 1), splitting=polar)
    (split,) = frequencies(phonon, (0, 0, 0), nac_q_direction=(1, 0, 0))
    assert split[3:] == near([408.22, 408.22, 704.38], abs=1)
    assert polar.infrared(phonon).intensities == near([0] * 3 + [9.155] * 3, abs=0.02)


@pytest.mark.verify
def test_a_radicals_charges_are_the_slopes_of_its_dipole():
    """At Γ the orbitals are real, and the two spins have unlike counts."""
    atoms = Atoms("HeH2", [(0, 0, 0), (0.1, 0.2, 0.95), (0.2, 1.0, 1.3)], cell=[6, 6, 6])
    atoms.center()
    keywords = {"xc": "lda", "charge": 1, "occupations": [[1, 1], [1, 0]]}
    polar = edft.dielectric(solved(atoms, 45, **keywords))
    move = np.random.default_rng(0).normal(size=(3, 3))
    forward, backward = (
        solved(atoms, 45, positions=atoms.positions / Bohr + h * move, **keywords).dipole
        for h in (STEP, -STEP)
    )
    slope = np.einsum("aij,aj", polar.born_charges, move)
    assert slope == near((forward - backward) / (2 * STEP), abs=5e-3)


@pytest.mark.verify
def test_neither_a_left_handed_cell_nor_a_smearing_loses_the_splitting():
    atoms, keywords = ase.build.bulk("AlAs", "zincblende", 5.62), {"kpts": (2, 2, 2), "xc": "lda"}
    plain = edft.phonons(solved(atoms, 4, **keywords), (1, 1, 2))
    atoms.set_cell(atoms.cell[[1, 0, 2]])
    other = edft.phonons(solved(atoms, 4, temperature=0.003, **keywords), (1, 1, 2))
    expected, found = (frequencies(own, (1e-4, 1e-4, 0))[0, 3:] for own in (plain, other))
    assert expected[2] > expected[0] + 5
    assert found == near(expected, abs=1)
