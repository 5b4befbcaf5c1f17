import re

import ase
import jax
import numpy as np
import pytest
from ase.build import bulk

import edft_jax as edft
from edft_jax.systems.crystal.basis.band_count import band_count, holes
from edft_jax.systems.crystal.build import assemble, translate
from edft_jax.systems.xc.functional import find_functional, lda, pbe
from tests.systems.crystal.cases import SMALL, pair
from tests.systems.crystal.upf_files import columns, upf_text


def changed(**attributes):
    atoms = pair()
    for name, value in attributes.items():
        setattr(atoms, name, value)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (ase.Atoms(cell=[3, 3, 3]), "no atoms"),
        (ase.Atoms("Al"), "no cell"),
        (changed(cell=[3, 3, 0]), "singular"),
        (changed(cell=[[3, 0, 0], [0, 3, 0], [3, 3, 0]]), "singular"),
        (changed(cell=[[3, 0, 0], [0, 3, 0], [3, 3, 0.01]]), "nearly singular"),
        (changed(positions=[[0, 0, 0], [0.01, 0, 0]]), "atoms 0 and 1 .* overlap"),
        (changed(positions=[[0, 0, 0], 3 * pair().cell[1]]), "atoms 0 and 1 .* overlap"),
        (changed(positions=[[0, 0, 0], [np.nan, 0, 0]]), "positions holds NaN"),
        (changed(info={"occupancy": {"0": {"Al": 0.5, "Si": 0.5}}}), "partly occupied"),
        (changed(info={"occupancy": {"0": {"Al": 0.9}}}), "partly occupied"),
        (changed(symbols="AlOg"), "no pseudopotential .* for Og"),
        (ase.Atoms("Fe", cell=[3, 3, 3], magmoms=[[0, 2]], pbc=True), "numbers or vectors"),
    ],
)
def test_bad_structures_are_refused(atoms, message):
    with pytest.raises(ValueError, match=message):
        edft.crystal(atoms, **SMALL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": -1}, "cutoff"),
        ({"cutoff": 0.1}, "too few for 8 bands"),
        ({"bands": 2}, "too few for 6 electrons"),
        ({"bands": 3}, "above zero temperature; pass at least 4"),
        ({"bands": 7.5}, "whole number"),
        ({"xc": "m06-l"}, "not offered"),
        ({"smearing": "lorentzian"}, "not offered"),
        ({"cutoff": "medium"}, "one of low, normal, high"),
        ({"cutoff": "normal"}, "Al's pseudopotential is not from it"),
        ({"charge": 6}, "leaves none of the 6"),
        ({"charge": [1, 0]}, "one number"),
        ({"charge": -10}, "too few for 16 electrons"),
        ({"magnetization": -7}, "more than the 6 electrons"),
        ({"magnetization": 4, "bands": 5}, "with the moment 4 .* at least 6"),
        ({"hubbard": {"Al": 0.1}}, "no electrons in either"),
        ({"hubbard": {"ni": 0.1}}, "element symbols"),
        ({"hubbard": {"Ni": np.nan}}, "NaN"),
        ({"hubbard": {"Al": {"shell": "3p"}}}, "it needs U"),
        ({"hubbard": {"Al": {"U": 0.1, "shell": "p3"}}}, "such as '2p'"),
        ({"hubbard": {"Al": {"U": 0.1, "shell": "3d"}}}, "no occupied 3d"),
        ({"hubbard": {"Al": {"U": 0.1, "shell": "p", "electrons": 7}}}, "with 7 electrons"),
        ({"hubbard": {"Al": {"U": 0.1, "shell": "p", "eigenvalues": [1]}}}, "3 orbitals"),
        ({"hubbard": {"Al1": 0.1}}, "the names in species"),
        ({"species": ["Al1"]}, "one for each of 2 atoms"),
        ({"occupations": [1, 1, 1]}, "leave the temperature at 0"),
        ({"occupations": [1, 1, 1], "temperature": 0}, "there are 3 occupations"),
        ({"occupations": [1, 1], "temperature": 0}, "sum to 4"),
        ({"occupations": [2, 1], "temperature": 0}, "from 0 to 1"),
        ({"sawtooth": {"field": 0.01}}, "it needs axis"),
        ({"sawtooth": {"axis": 3}}, "axis of 0, 1 or 2"),
        ({"external_forces": [[0, 0, 0]]}, "one row for each atom"),
        ({"kpts": [[0, 0, 0, -1]]}, "weights above zero"),
        ({"hubbard_projectors": "wannier"}, "atomic, ortho-atomic"),
        ({"smearing": None}, "not offered"),
        ({"temperature": -0.1}, "negative"),
        ({"kpts": 4}, "three whole numbers"),
        ({"kpts": (2, 0, 2)}, "kpts"),
        ({"kshift": (1, 1, 1)}, "fractions of a step"),
        ({"fft_grid": (4, 4, 4)}, "cannot hold"),
        ({"positions": np.eye(3)}, "positions has shape"),
        ({"pseudopotential": "missing.gth"}, "neither a file, a folder nor a name"),
        ({"pseudopotential": "gth-pbe-q99"}, "no pseudopotential"),
        ({"pseudopotential": {"al": "gth-pbe"}}, "element symbols"),
    ],
)
@pytest.mark.filterwarnings("ignore:fft_grid")
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        edft.crystal(pair(), **SMALL | options)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (bulk("Al", cubic=True) * 5, {"cutoff": 400}),
        (bulk("Al"), {"cutoff": 1e12}),
        (bulk("Al"), {"cutoff": 10, "kpts": (2000, 2000, 2000)}),
    ],
)
def test_a_job_too_large_is_refused_with_an_estimate(atoms, options):
    with pytest.raises(MemoryError, match=r"[\d,.]+ GiB.*meant in eV"):
        edft.crystal(atoms, **options)


@pytest.mark.parametrize(
    ("change", "outside"),
    [
        ([[1, 0, 0], [0, 1, 0], [0, 0, -1]], 0),
        ([[1, 0, 0], [9, 1, 0], [-4, 6, 1]], 0),
        (np.eye(3), 7),
    ],
    ids=["left-handed", "skewed", "outside"],
)
def test_another_cell_of_the_same_lattice_gives_the_same_answer(change, outside):
    atoms = changed(cell=change @ pair().cell.array)
    atoms.positions[1] += outside * (atoms.cell[0] - atoms.cell[2])
    found, expected = (edft.minimize(edft.crystal(a, **SMALL)) for a in (atoms, pair()))
    assert found.free_energy == pytest.approx(float(expected.free_energy), abs=1e-9)


def test_default_bands_cover_open_shells_and_grow_with_temperature():
    def bands(atoms, tail):
        keywords = {"cutoff": 5, "pseudopotential": "gth-pade-q4", "temperature": tail / 14}
        return band_count(translate(atoms, keywords)[0], None)

    assert bands(bulk("Ti") * 2, 0) >= 6 * 16
    assert 4 < bands(bulk("Si"), 0) < bands(bulk("Si"), 0.1) < bands(bulk("Si"), 1)


def test_a_u_in_electronvolts_draws_a_warning():
    with pytest.warns(UserWarning, match="6 hartree; was it meant in eV"):
        assemble(bulk("Ni"), 10.0, hubbard={"Ni": 6})


@pytest.mark.parametrize("wrap", [lambda xc: xc, jax.jit, jax.checkpoint])
def test_a_wrapper_does_not_make_a_local_functional_semilocal(wrap):
    assert not find_functional(wrap(lda)).uses_gradient
    assert find_functional(wrap(pbe)).uses_gradient


def test_an_empty_entry_of_pyscfs_table_is_named():
    with pytest.raises(ValueError, match="no pseudopotential 'gth-pbe-q3' for La"):
        edft.crystal(bulk("La", "fcc", 5.3), 10, pseudopotential="gth-pbe-q3", kpts=(1, 1, 1))


@pytest.mark.parametrize(("symbol", "momenta"), [("Ca", [2]), ("Si", []), ("Ti", [])])
def test_a_bound_empty_d_shell_joins_the_start_but_adds_no_bands(symbol, momenta, tmp_path):
    text = re.sub(
        r"(?s)(?<=<PP_RHOATOM>)[^<]*", columns(np.zeros(1201)), upf_text(symbol, orbitals=False)
    )
    (path := tmp_path / "a.upf").write_text(text)  # With no density, it solves for its own.
    atom = ase.Atoms(symbol, cell=[4, 4, 4], pbc=True)
    model, _ = translate(atom, {"cutoff": 5, "pseudopotential": path})
    assert [shell.momentum for shell in model.potentials[0].empty_shells] == momenta
    assert holes(model) == 4 * (symbol == "Ti")
