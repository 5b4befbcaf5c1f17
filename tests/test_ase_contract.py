"""What ASE's other calculators take and give: files, names, and fields on the grid."""

import io

import numpy as np
import pytest
from ase import Atoms
from ase.build import fcc111
from ase.calculators.calculator import PropertyNotImplementedError, ReadError
from ase.units import Bohr, Hartree

from edft_jax.ase import EnsembleDFT
from tests.models import near
from tests.systems.crystal.cases import FOLDER, SMALL_IN_EV, pair
from tests.systems.crystal.upf_files import DEBIAN, needs_debian


def solved(atoms, **keywords):
    atoms.calc = EnsembleDFT(**SMALL_IN_EV | keywords)
    atoms.get_potential_energy()
    return atoms.calc


def test_a_label_keeps_the_state_for_a_restart(tmp_path):
    first = solved(atoms := pair(), directory=tmp_path / "run", label="al", txt="al.txt")
    files = sorted(path.name for path in (tmp_path / "run").iterdir())
    assert files == ["al.edft.json", "al.edft.npz", "al.txt"]
    assert "Al2: lda, k-mesh 1 x 1 x 1" in (tmp_path / "run/al.txt").read_text()

    again = EnsembleDFT(restart="al", directory=tmp_path / "run").get_atoms()
    assert (again, again.get_potential_energy()) == (atoms, atoms.get_potential_energy())
    assert again.calc.result is None
    assert again.get_forces() == near(atoms.get_forces(), abs=1e-5)
    assert again.calc.result.evaluations <= 3 < first.result.evaluations
    colder = EnsembleDFT(restart=tmp_path / "run/al", temperature=0.1)
    assert colder.get_potential_energy(atoms) != near(atoms.get_potential_energy(), abs=1e-3)


def test_a_restart_file_of_the_first_version_opens():
    atoms = EnsembleDFT(restart=FOLDER / "calculator_v1").get_atoms()
    assert (atoms, atoms.calc.result) == (pair(), None)
    stored = atoms.get_potential_energy()
    assert stored == near(EnsembleDFT(**atoms.calc.parameters).get_potential_energy(atoms))


def test_files_are_written_only_when_asked_for(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    solved(pair(), txt=(log := io.StringIO()))
    solved(pair(), txt="-")
    assert capsys.readouterr().out == log.getvalue() != ""
    assert not list(tmp_path.iterdir())
    (tmp_path / "cut.edft.json").write_text('{"format": "edft')
    for label in "absent", "cut":
        with pytest.raises(ReadError, match=f"{label}.edft.json"):
            EnsembleDFT(restart=label)
    with pytest.raises(TypeError, match="needs a cutoff"):
        EnsembleDFT()


def test_names_are_those_of_other_codes():
    calc = solved(pair(), smearing="fd", xc=None, pseudopotential="gth-pade")
    assert calc.get_xc_functional() == "LDA"
    assert calc.results["energy"] == solved(pair()).results["energy"]
    assert EnsembleDFT(cutoff=100, xc="pbesol", smearing="m-v").get_xc_functional() == "PBEsol"
    with pytest.raises(PropertyNotImplementedError, match="no vacuum"):
        calc.get_dipole_moment()


@pytest.mark.slow
@pytest.mark.parametrize("kpts", [(1, 1, 1), (1, 1, 3)])
def test_the_orbitals_add_up_to_the_density_over_the_given_cell(kpts):
    atoms = pair()
    atoms.cell[1] += 2 * atoms.cell[0]  # So skewed that another cell is solved.
    calc = solved(atoms, kpts=kpts)
    density = calc.get_pseudo_density()
    assert density.mean() * atoms.get_volume() == near(6)
    assert calc.get_pseudo_density(spin=1) == near(density / 2)
    summed = sum(
        weight * f * abs(calc.get_pseudo_wave_function(band, k)) ** 2
        for k, weight in enumerate(calc.get_k_point_weights())
        for band, f in enumerate(calc.get_occupation_numbers(k))
    )
    np.testing.assert_allclose(summed, density, atol=1e-4)
    # The pseudo-ions repel the electrons, so each lies in a hollow.
    for place in atoms.get_scaled_positions():
        assert density[*np.rint(place * density.shape).astype(int)] < density.mean() / 2


@pytest.mark.slow
def test_a_polar_slabs_potential_is_flat_in_the_vacuum_and_steps_by_its_dipole():
    slab = fcc111("Al", (1, 1, 2), vacuum=7)
    slab.symbols[1] = "Na"
    calc = solved(slab, kpts=(3, 3, 1), pseudopotential={"Na": "gth-pade-q1"})
    profile = calc.get_electrostatic_potential().mean((0, 1))
    # The electrons at a face belong to both sides, so the step is there.
    planes = len(profile) / slab.cell[2, 2] * np.array([1.8, 2.3])
    below, above = (profile[sign * planes.astype(int)] for sign in (1, -1))
    assert max(np.ptp(below), np.ptp(above)) < 0.03
    step = 4 * np.pi * slab.get_dipole_moment()[2] / slab.cell.area(2) * Hartree * Bohr
    assert below[0] - above[0] == near(step, abs=0.05)
    assert abs(step) > 0.5
    assert 3.5 < below[0] - calc.get_fermi_level() < 5  # Aluminium's work function.


@pytest.mark.slow
@needs_debian
def test_an_ultrasoft_orbital_lacks_its_augmentation_charge():
    atoms = Atoms("C", cell=[3, 3, 3], pbc=True, magmoms=[0])
    calc = solved(atoms, cutoff=200, xc=None, pseudopotential=DEBIAN / "C.pbe-van_bm.UPF")
    norm = np.mean(calc.get_pseudo_wave_function(band=1) ** 2) * atoms.get_volume()
    assert 0.5 < norm < 0.98
