"""Grimme's corrections, against the dftd3 package and sums by hand."""

import ase.build
import jax
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from dftd3.interface import DispersionModel, RationalDampingParam, ZeroDampingParam

import edft_jax as edft
from edft_jax.systems.crystal.dispersion import d3, settings
from edft_jax.systems.crystal.dispersion.d2 import D2
from edft_jax.systems.crystal.dispersion.d3 import D3
from edft_jax.systems.crystal.model.structure import from_atoms
from edft_jax.systems.xc.functional import find_functional


def correction(atoms, xc="pbe", **given):
    found = settings.completed(settings.checked("dispersion", given), find_functional(xc))
    structure = from_atoms(atoms)
    own = (D2 if given["kind"] == "d2" else D3).build(structure, found)
    return own, structure.cell, structure.positions


def reference(atoms, kind, xc="pbe", three_body=True):
    periodic = (atoms.cell.array / Bohr, atoms.pbc) if atoms.pbc.any() else ()
    model = DispersionModel(atoms.numbers, atoms.positions / Bohr, *periodic)
    model.set_realspace_cutoff(d3.CUTOFF, d3.SHORT_CUTOFF, d3.SHORT_CUTOFF)
    damping = ZeroDampingParam if kind == "d3" else RationalDampingParam
    return model, damping(method=xc.replace("bp86", "bp"), atm=three_body)


def rattled(atoms):
    atoms.rattle(0.05, seed=1)
    return atoms


def ethanol():
    return ase.build.molecule("CH3CH2OH", vacuum=4)


@pytest.mark.parametrize(
    ("atoms", "kind"),
    [
        (rattled(ase.build.bulk("KBr", "rocksalt", 6.6)), "d3"),
        (rattled(ase.build.mx2("MoS2", vacuum=5)), "d3bj"),
    ],
    ids=["crystal", "layer"],
)
def test_d3_has_the_energy_forces_and_stress_of_dftd3(atoms, kind):
    model, damping = reference(atoms, kind)
    expected = model.get_dispersion(damping, grad=True)
    atoms.positions -= atoms.positions[0]  # The cell's face now cuts the layer.
    atoms.wrap(pbc=True)
    own, cell, positions = correction(atoms, kind=kind)

    def strained(positions, strain):
        return own(cell @ strain, positions @ strain)

    energy, slopes = jax.jit(jax.value_and_grad(strained, (0, 1)))(positions, np.eye(3))
    assert energy == pytest.approx(expected["energy"], abs=1e-9)
    np.testing.assert_allclose(slopes[0], expected["gradient"], atol=1e-9)
    np.testing.assert_allclose(slopes[1][:2, :2], expected["virial"][:2, :2], atol=1e-8)


def test_d3_has_the_second_derivatives_of_dftd3():
    own, cell, positions = correction(atoms := ethanol(), kind="d3bj")
    model, damping = reference(atoms, "d3bj")
    found = jax.jit(jax.hessian(own.__call__, 1))(cell, positions)
    np.testing.assert_allclose(
        found.ravel(), model.get_hessian(damping)["hessian"].ravel(), atol=1e-10
    )


@pytest.mark.parametrize("kind", ["d3", "d3bj"])
def test_every_element_and_functional_has_the_parameters_of_dftd3(kind):
    numbers = np.random.default_rng(0).permutation(103) + 1
    atoms = rattled(Atoms(numbers, 3.1 * np.indices((5, 5, 5)).reshape(3, -1).T[:103]))
    atoms.center(vacuum=5)
    for xc in settings.FITS[kind]:
        own, *geometry = correction(atoms, xc, kind=kind, three_body=False)
        model, damping = reference(atoms, kind, xc, three_body=False)
        expected = model.get_dispersion(damping, grad=False)["energy"]
        assert jax.jit(D3.__call__)(own, *geometry) == pytest.approx(expected, rel=1e-9)


def test_d2_of_a_pair_is_grimmes_formula():
    atoms = Atoms("CPt", [(0, 0, 0), (0, 0, 3.4)])
    atoms.center(vacuum=4)
    own, *geometry = correction(atoms, "revpbe", kind="d2")
    c6 = (1.75 * 81.24) ** 0.5 * 17.3453  # From J nm⁶/mol.
    expected = -1.25 * c6 / (3.4 / Bohr) ** 6 / (1 + np.exp(-20 * (3.4 / (1.452 + 1.772) - 1)))
    assert jax.jit(D2.__call__)(own, *geometry) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"dispersion": "d4"}, "'d4' is not offered"),
        ({"dispersion": "d3", "xc": "r2scan"}, "d3 has no parameters for r2scan"),
        ({"dispersion": "d2", "xc": "pbesol"}, "d2 has no parameters for pbesol"),
        ({"dispersion": "d3bj", "xc": "rvv10"}, "count twice"),
        ({"dispersion": {"kind": "d2", "a1": 1}}, "has 'a1'"),
        ({"dispersion": {"kind": "d2", "c6": {"SI": 1}}}, "has the key 'SI'"),
        ({"dispersion": {"s6": 1}}, "needs a kind"),
        ({"dispersion": {"kind": "d2", "cutoff": 1e5}}, "too many cells"),
    ],
)
def test_what_has_no_parameters_is_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        edft.crystal(ase.build.bulk("Si"), 3.0, kpts=(1, 1, 1), **keywords)


@pytest.mark.parametrize(("kind", "element"), [("d2", "U"), ("d3", "Rf")])
def test_an_element_without_parameters_is_named(kind, element):
    with pytest.raises(ValueError, match=f"no parameters for {element}"):
        correction(Atoms(element, cell=[4] * 3, pbc=True), kind=kind)
