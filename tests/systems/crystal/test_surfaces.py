"""Slabs: work functions, fields, electrodes at a fixed potential, and projections."""

import json

import ase.build
import ase.io
import jax
import numpy as np
import pytest
from ase.units import Bohr, Hartree

import edft_jax as edft
from edft_jax import cli, plot
from edft_jax.ase import EnsembleDFT
from edft_jax.support.units import EV
from edft_jax.systems.crystal.build import assemble, translate
from edft_jax.systems.crystal.symmetry.group import find_operations
from tests.systems.crystal.upf_files import DEBIAN, needs_debian

SETTINGS = {"kpts": (6, 6, 1), "temperature": 0.01, "smearing": "gaussian"}
SETTINGS |= {"cutoff": 7.5, "pseudopotential": str(DEBIAN / "Al.pz-vbc.UPF")}


def slab(**options):
    atoms = ase.build.fcc111("Al", (1, 1, 3), a=4.0, vacuum=6, **options)
    atoms.positions[2, 2] += 0.15
    return atoms


def solved(atoms=None, **keywords):
    problem = edft.crystal(atoms or slab(), **SETTINGS | keywords)
    return edft.GroundState(problem, edft.minimize(problem))


@pytest.fixture(scope="module")
def neutral():
    return solved(esm="bc3")


@pytest.mark.parametrize(
    ("atoms", "keywords", "message"),
    [
        (slab(periodic=True), {"field": 0.001}, "field needs a slab"),
        (slab(periodic=True), {"fermi_level": -0.15}, "fermi_level needs a slab"),
        (slab(), {"fermi_level": -0.15, "esm": "bc1"}, "needs a counter-electrode"),
        (slab(), {"fermi_level": -0.15, "magnetization": 1}, "leave out magnetization"),
        (slab(), {"esm": "bc4"}, "'bc4' is not offered"),
        (slab(), {"esm": {"kind": "bc3", "gap": -1}}, "negative gap"),
        (slab(), {"esm": {"kind": "bc3", "face": 0.7}}, "an atom touches"),
        (slab(), {"esm": {"kind": "bc2", "face": 0.5}}, "or lies beyond it"),
        (slab(), {"esm": "bc3", "field": 0.001}, "one electrode holds no field"),
        (slab(), {"esm": "bc1", "charge": 0.1}, "infinite energy"),
        (slab(), {"field": 0.001, "charge": 0.1, "charged_sheet": True}, "carry a charged slab"),
    ],
)
def test_what_has_no_answer_is_refused(atoms, keywords, message):
    with pytest.raises(ValueError, match=message):
        assemble(atoms, 3.0, kpts=(1, 1, 1), **keywords)


@pytest.mark.parametrize(
    ("keywords", "operations"),
    [
        ({}, 12),
        ({"esm": "bc2"}, 12),
        ({"esm": "bc3"}, 6),
        ({"field": 0.001}, 6),
        ({"esm": {"kind": "bc2", "face": 0.05}}, 6),
    ],
)
def test_a_field_or_an_electrode_tells_the_faces_apart(keywords, operations):
    atoms = ase.build.fcc111("Al", (1, 1, 3), vacuum=6)
    structure = translate(atoms, keywords | {"cutoff": 3.0})[0].structure
    assert len(find_operations(structure, 1e-5)[0]) == operations


@pytest.mark.slow
@needs_debian
def test_work_functions_differ_by_the_dipole_and_match_pw_x(neutral):
    lower, upper = neutral.work_functions()
    area = np.linalg.norm(np.cross(*slab().cell[:2])) / Bohr**2
    assert lower - upper == pytest.approx(4 * np.pi * neutral.dipole[2] / area, abs=1e-3 * EV)
    assert upper == pytest.approx(0.153806, abs=1e-3 * EV)  # Minus pw.x 7.5's Fermi level.
    assert plot.potential(neutral.problem, neutral.result).lines[0].get_ydata().max() > 4


@pytest.mark.slow
@needs_debian
@pytest.mark.parametrize(("volts", "charge"), [(-3.2, -0.009029), (-5.2, 0.009171)])
def test_a_fixed_potential_has_the_charge_of_pw_x_in_as_few_steps(neutral, volts, charge):
    state = solved(fermi_level=volts * EV)
    assert state.charge == pytest.approx(charge, abs=1e-5)
    assert state.result.fermi_level == volts * EV
    assert state.result.evaluations <= 1.5 * neutral.result.evaluations
    fixed = solved(esm="bc3", charge=state.charge)
    assert state.free_energy == pytest.approx(
        fixed.free_energy + volts * EV * state.charge, abs=1e-9
    )
    np.testing.assert_allclose(state.forces, fixed.forces, atol=1e-5)
    # The metal pulls on the charge with 2π Q² / area.
    area = np.linalg.norm(np.cross(*slab().cell[:2])) / Bohr**2
    assert state.forces.sum(0)[2] == pytest.approx(2 * np.pi * charge**2 / area, rel=0.2)
    with pytest.raises(ValueError, match="no vacuum level"):
        fixed.work_functions()
    with pytest.raises(ValueError, match="held Fermi level"):
        state.work_functions()
    with pytest.raises(ValueError, match="keeps the electron count"):
        edft.minimize(state.problem, edft.ConjugateGradient())
    assert edft.minimize(state.problem, start=state.result).steps <= 1


@pytest.mark.slow
@needs_debian
def test_only_the_distance_to_the_metal_counts_wherever_the_slab_lies_in_its_cell():
    charges = []
    for share in 0, 0.25, 0.5:  # Down to the cell's face, and through it.
        atoms = slab()
        atoms.positions[:, 2] -= (move := share * atoms.cell[2, 2])
        esm = {"kind": "bc3", "gap": (atoms.cell[2, 2] / 2 - move) / Bohr}
        charges.append(solved(atoms, fermi_level=-5.2 * EV, esm=esm).charge)
    assert charges[0] > 0.003
    np.testing.assert_allclose(charges, charges[0], atol=1e-5)


@pytest.mark.slow
@needs_debian
def test_the_slope_of_the_grand_potential_is_the_charge_and_its_curvature_the_capacitance():
    def potential(mu):
        return edft.minimize(edft.crystal(slab(), **SETTINGS, fermi_level=mu)).free_energy

    below, middle, above = (solved(fermi_level=volts * EV) for volts in (-4.8, -4.7, -4.6))
    slope, curvature = jax.jvp(jax.grad(potential), (-4.7 * EV,), (1.0,))
    slope, curvature = float(slope), float(curvature)
    assert slope == pytest.approx(middle.charge, abs=1e-6)
    assert (above.free_energy - below.free_energy) / (0.2 * EV) == pytest.approx(slope, abs=1e-6)
    assert curvature == pytest.approx((above.charge - below.charge) / (0.2 * EV), rel=1e-3)


@pytest.mark.slow
@needs_debian
def test_the_calculator_holds_the_potential_in_volts_as_the_atoms_move():
    atoms = slab()
    atoms.calc = EnsembleDFT(
        **SETTINGS | {"cutoff": 7.5 * Hartree, "temperature": 0.01 * Hartree}, fermi_level=-5.2
    )
    before, force = atoms.get_potential_energy(force_consistent=True), atoms.get_forces()[2, 2]
    assert atoms.calc.get_number_of_electrons() == pytest.approx(9 - 0.009171, abs=1e-5)
    assert atoms.calc.get_fermi_level() == pytest.approx(-5.2)
    atoms.positions[2, 2] += 0.01
    slope = (atoms.get_potential_energy(force_consistent=True) - before) / 0.01
    assert slope == pytest.approx(-(force + atoms.get_forces()[2, 2]) / 2, abs=2e-4)


@pytest.mark.slow
@needs_debian
def test_a_field_acts_on_the_dipole_and_a_metal_screens_it():
    states = [solved(field=own) for own in (0.001, 0.002)]
    slope = (states[1].free_energy - states[0].free_energy) / 0.001
    assert slope == pytest.approx(-sum(own.dipole[2] for own in states) / 2, abs=1e-5)
    heights, values = states[1].planar_potential()
    for outside in (
        (heights > 1.5) & (heights < 2.5),
        (heights > heights[-1] - 2.5) & (heights < heights[-1] - 1.2),
    ):
        assert np.polyfit(heights[outside], values[outside], 1)[0] == pytest.approx(0.002, rel=0.3)


@pytest.mark.slow
@needs_debian
def test_projections_agree_between_the_solve_a_mesh_and_a_list(neutral):
    own, count = neutral.projections(), 7
    assert [(o.shell, o.harmonic) for o in own.orbitals[:4]] == [
        ("3s", ""),
        *(("3p", m) for m in "yzx"),
    ]
    assert 8.5 < own.charges.sum() < 9
    np.testing.assert_allclose(own.band_weights(0, "px"), own.band_weights(0, "py"), atol=1e-9)
    np.testing.assert_array_equal(own.band_weights([False, False, True]), own.band_weights(2))
    whole = own.band_weights()
    np.testing.assert_allclose(sum(own.band_weights(*key) for key in own.shells), whole)
    assert whole.max() <= 1
    mesh, listed = neutral.projections((6, 6, 1), count), neutral.projections(own.kpoints, count)
    np.testing.assert_allclose(mesh.weights[:, :, :4], own.weights[:, :, :4], atol=1e-3)
    np.testing.assert_allclose(
        listed.band_weights(-1, "p")[..., :4], own.band_weights(2, "3p")[..., :4], atol=1e-3
    )
    energies, states = own.density_of_states(width=0.01 / 2**0.5)
    filled = np.interp(own.reference_level, energies, np.cumsum(states[0]) - states[0] / 2)
    assert filled * (energies[1] - energies[0]) == pytest.approx(own.charges.sum(), abs=0.05)
    for ask, message in [
        (lambda: mesh.charges, "own k-points"),
        (listed.density_of_states, "needs a mesh"),
        (lambda: own.band_weights("Pt"), "no index, element or species"),
        (lambda: own.band_weights(0, "d"), "those atoms have 3s, 3p"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
    curves = plot.projected_dos(neutral.problem, neutral.result).get_legend().get_texts()
    assert [text.get_text() for text in curves] == ["Al 3s", "Al 3p"]
    path = slab().cell.bandpath("GM", npoints=3, pbc=(1, 1, 0))
    dots = plot.band_weights(neutral.problem, neutral.result, path, groups={"top": (2, "pz")})
    assert len(dots.collections[0].get_sizes()) == 3 * own.levels.shape[-1]


@pytest.mark.slow
@needs_debian
def test_the_command(neutral, tmp_path, capsys):
    slab().write(path := tmp_path / "slab.xyz")
    words = f"run {path} --cutoff 15Ry --kpts 6 6 1 --temperature 0.01Ha --smearing gaussian --json"
    words += f" --pseudopotential {SETTINGS['pseudopotential']}"
    more = "--esm bc3 --work-function --projections --dos 6 6 1 --path GM --points 3"
    assert cli.main(f"{words} {more} --plot {tmp_path}/a.png".split()) == 0
    record = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(record["work_functions"], neutral.work_functions(), atol=1e-5)
    np.testing.assert_allclose(record["lowdin_charges"], neutral.projections().charges, atol=1e-4)
    assert (
        record["band_weights"].keys()
        == record["projected_dos"]["states"].keys()
        == {"Al 3s", "Al 3p"}
    )
    assert cli.main(f"{words} --fermi-level -5.2eV".split()) == 0
    assert json.loads(capsys.readouterr().out)["charge"] == pytest.approx(0.009171, abs=1e-5)
    labelled = tmp_path / "labelled.xyz"
    words = words.replace("--json", f"--all --output {labelled}")
    assert cli.main(f"{words} --fermi-level -5.2eV".split()) == 0
    assert ase.io.read(labelled).info["edft_charge"] == pytest.approx(0.009171, abs=1e-5)
