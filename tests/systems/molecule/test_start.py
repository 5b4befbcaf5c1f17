"""Which minimum a molecule ends in."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import edft_jax as edft
from edft_jax.pyscf import ensemble
from tests.systems.molecule.cases import case, mf_of, problem_of
from tests.systems.molecule.diatomics import (
    ALLOWANCE,
    REFERENCE,
    diatomic,
    diatomics,
    reversed_atoms,
)

# UHF/cc-pVDZ, by PySCF's newton() from free atoms with opposed spins.
NITRIC_OXIDE = {1.4: -129.2071005, 2.5: -129.1821385, 4.0: -129.1833180}


@pytest.mark.parametrize("length", NITRIC_OXIDE)
@pytest.mark.parametrize("order", [lambda case: case, reversed_atoms], ids=["NO", "ON"])
def test_stretched_nitric_oxide(length, order):
    settings = order(diatomic("N-O", length))
    assert ensemble(mf_of(settings)).kernel() == pytest.approx(NITRIC_OXIDE[length], abs=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("length", NITRIC_OXIDE)
def test_stretched_nitric_oxide_in_pure_jax(length):
    for settings in (diatomic("N-O", length), reversed_atoms(diatomic("N-O", length))):
        result = edft.minimize(problem_of(settings))
        assert float(result.energy) == pytest.approx(NITRIC_OXIDE[length], abs=2e-6)


@pytest.mark.slow
@pytest.mark.verify
@pytest.mark.parametrize("name", ["C-C 1.5 hf", "C-O 2 hf", "O-O 2 hf", "O-F 2 hf", "S-O 3 hf"])
def test_diatomics_that_no_one_start_gets_right(name):
    lowest = json.loads(REFERENCE.read_text())[name]["lowest"]
    assert ensemble(mf_of(diatomics()[name])).kernel() < lowest + ALLOWANCE


@pytest.mark.parametrize(
    ("symbols", "positions", "spin"),
    [
        ("NO", [(0, 0, 0), (0, 0, 2.5)], 1),
        ("HHH", [(0, 0, 0), (2, 0, 0), (1, 3**0.5, 0)], 1),
        ("OCHH", [(0, 0, 1.9), (0, 0, 0), (0.9, 0, -0.6), (-0.9, 0, -0.6)], 0),
        ("NHFO", [(0, 0, 0), (1, 0.1, 0), (-0.5, 1.4, 0.2), (-0.3, -0.6, 1.3)], 1),
    ],
)
def test_the_start_does_not_depend_on_the_atoms_order_or_orientation(symbols, positions, spin):
    rng, energies = np.random.default_rng(0), []
    for _ in range(5):
        order, turn = rng.permutation(len(symbols)), Rotation.random(None, rng)
        atoms = [(symbols[i], turn.apply(positions[i]) + 1) for i in order]
        settings = case(atoms, "6-31g*", "hf", spin, unrestricted=True)
        problem = problem_of(settings)
        C = np.asarray(problem.energy.basis) @ problem.orbitals
        mf = mf_of(settings)
        energies.append(mf.energy_tot(mf.make_rdm1(C, problem.occupations)))
    assert np.ptp(energies) < 1e-7
