"""UPF files that are written from GTH parameters must give what the formulas give."""

import warnings

import jax
import numpy as np
import pytest

import edft_jax as edft
from edft_jax.systems.crystal.build import assemble
from edft_jax.systems.crystal.pseudopotentials.atom import valence_shells
from edft_jax.systems.crystal.pseudopotentials.library import find_pseudopotential
from tests.models import near
from tests.systems.crystal.cases import SMALL, pair
from tests.systems.crystal.upf_files import upf_text, with_noisy_tail, write_folder

Q2 = np.array([0, 1e-9, 0.004, 0.3, 2.9, 17.0, 60.0])


def loaded(folder, symbol, text):
    (folder / "file.upf").write_text(text)
    return find_pseudopotential(symbol, folder / "file.upf")


@jax.jit
def with_two_slopes(local, strengths, radials):
    def values(q2):
        p = radials(q2)
        return jax.numpy.stack([local(q2)[0], strengths @ p**2])

    return [jax.vmap(f)(Q2) for f in (values, jax.jacfwd(values), jax.hessian(values))]


@pytest.mark.parametrize(("version", "mesh"), [(2, "linear"), (1, "logarithmic")])
def test_tables_and_two_of_their_derivatives_match_the_formulas(tmp_path, version, mesh):
    """Cerium has projectors from s to f."""
    numerical = loaded(tmp_path, "Ce", upf_text("Ce", version=version, mesh=mesh))
    found, expected = (
        with_two_slopes(kind.short_range(120.0), *kind.projectors(30.0)[1:3])
        for kind in (numerical, find_pseudopotential("Ce", "gth-pade"))
    )
    assert set(numerical.projector_momenta) == {0, 1, 2, 3}
    for ours, exact, tolerance in zip(found, expected, (1e-8, 1e-7, 1e-5), strict=True):
        np.testing.assert_allclose(ours, exact, atol=tolerance * abs(exact).max())


def test_a_solve_gives_the_analytic_energy_forces_and_stress(tmp_path):
    outcomes = []
    for source in (write_folder(tmp_path, ["Al"]), "gth-pade"):
        problem = edft.crystal(pair(), **SMALL, pseudopotential=source)
        result = edft.minimize(problem, tolerance=1e-8)
        derivatives = problem.energy.forces_and_stress(result.orbitals, result.occupations)
        outcomes.append(np.append(result.free_energy, np.vstack(derivatives)))
    np.testing.assert_allclose(*outcomes, atol=1e-8)


def test_a_file_without_orbitals_gets_those_of_its_own_atom(tmp_path):
    numerical = loaded(tmp_path, "Fe", upf_text("Fe", "gth-pade-q16", orbitals=False))
    gth = find_pseudopotential("Fe", "gth-pade-q16")
    assert numerical.shells == (4, 6, 6, 0)
    atom = numerical.atom()
    assert atom.mesh.weights @ atom.density == near(16)
    for found, expected in zip(atom.orbitals, gth.atom().orbitals, strict=True):
        assert found[:2] == expected[:2]
        assert abs(atom.mesh.weights @ (found.values * expected.values)) == near(1, abs=1e-4)


@pytest.mark.parametrize(
    ("number", "charge", "shells"),
    [
        (14, 4, (2, 2, 0, 0)),
        (31, 13, (2, 1, 10, 0)),
        (55, 9, (3, 6, 0, 0)),
        (74, 28, (4, 6, 4, 14)),
    ],
)
def test_the_valence_is_what_lies_outside_the_core(number, charge, shells):
    assert valence_shells(number, charge) == shells


def test_the_noise_in_the_tail_of_an_oncvpsp_file_is_left_out(tmp_path):
    text = upf_text("Si")
    clean = loaded(tmp_path, "Si", text)
    text = with_noisy_tail(text, 1e-5)
    expected, kept, cut = (
        float(potential.short_range(10.0)(np.zeros(()))[0])
        for potential in (
            clean,
            loaded(tmp_path, "Si", text),
            loaded(tmp_path, "Si", text.replace("From", "ONCVPSP")),
        )
    )
    assert abs(kept - expected) > 0.01
    assert cut == near(expected, abs=1e-9)


def test_a_folder_needs_one_file_for_each_element(tmp_path):
    for name, symbol in (
        ("Si_ONCV-1.2.upf", "Si"),
        ("s_v1.UPF", "S"),
        ("C.a.upf", "C"),
        ("C.b.upf", "C"),
        ("N.upf", "O"),
    ):
        (tmp_path / name).write_text(upf_text(symbol))
    assert [find_pseudopotential(symbol, tmp_path).charge for symbol in ("S", "Si")] == [6, 4]
    for symbol, message in (
        ("C", r"2 UPF files for C \(C.a.upf, C.b.upf\)"),
        ("Fe", "no UPF files for Fe"),
        ("N", "N.upf: it is for O, not N"),
    ):
        with pytest.raises(ValueError, match=message):
            find_pseudopotential(symbol, str(tmp_path))


def test_another_functional_than_the_files_draws_a_warning(tmp_path):
    folder = write_folder(tmp_path, ["Al"], xc="pz")
    keywords = SMALL | {"pseudopotential": folder}
    with pytest.warns(UserWarning, match="xc='lda'.*Al's for 'pz'"):
        assemble(pair(), **keywords)
    with warnings.catch_warnings(action="error"):
        assemble(pair(), **keywords | {"xc": "PZ"})
