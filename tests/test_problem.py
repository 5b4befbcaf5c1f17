import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import special

import edft_jax as edft
from edft_jax.problem.occupations.entropy import ENTROPIES, slope
from edft_jax.problem.occupations.smearing import SMEARINGS
from tests.models import count_compilations, hubbard, near

X = np.eye(5, 3)
TWO_BLOCKS = np.stack([X, X])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"electrons": 3.5}, "electrons=3.5 is more than 3 orbitals hold.*more orbitals"),
        ({"electrons": 0}, "electrons.*positive"),
        ({"electrons": (1, 1)}, "electrons has shape"),
        ({"electrons": (1, 4), "orbitals": TWO_BLOCKS}, "electrons.*more than"),
        ({"temperature": -1}, "temperature.*negative"),
        ({"temperature": np.nan}, "temperature.*NaN"),
        ({"temperature": [0, 1]}, "temperature.*vmap"),
        ({"temperature": "300K"}, "temperature.*real numbers"),
        ({"orbitals": X.T}, r"orbitals has shape \(3, 5\)"),
        ({"orbitals": np.ones((5, 3))}, "orbitals is rank-deficient"),
        ({"orbitals": 0 * X}, "orbitals is rank-deficient"),
        ({"orbitals": np.nan * X}, "orbitals holds NaN"),
        ({"occupations": [1, 1]}, "occupations has shape"),
        ({"occupations": [2, 0, 0]}, r"occupations.*\[0, 1\]"),
        ({"occupations": [1, 1, 1]}, "occupations sum to 3"),
        ({"weights": [1, 1]}, "weights has shape"),
        ({"weights": [1, 0], "orbitals": TWO_BLOCKS}, "weights must be positive"),
        ({"entropy": "warm"}, "entropy='warm'.*fermi-dirac"),
        ({"energy": 3.0}, "energy is a float"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    good = {"energy": lambda X, f: X.sum(), "orbitals": X, "electrons": 2}
    with count_compilations() as compiled, pytest.raises((ValueError, TypeError), match=message):
        edft.Problem(**good | arguments)
    assert not compiled


@pytest.mark.parametrize(
    ("name", "occupation"),
    [("fermi-dirac", lambda x: special.expit(-x)), ("gaussian", lambda x: special.erfc(x) / 2)],
)
def test_an_entropys_slope_inverts_its_smearing(name, occupation):
    x = np.linspace(-3, 3, 13)
    np.testing.assert_allclose(slope(ENTROPIES[name], occupation(x)), x, atol=1e-9)


@pytest.mark.parametrize("name", [name for name in ENTROPIES if name not in SMEARINGS])
def test_the_free_energy_is_smooth_at_the_bounds(name):
    problem = edft.Problem(lambda X, f: 0.0, X, 1, temperature=1.0, entropy=name)
    value, gradient = jax.value_and_grad(problem.free_energy, 1)(X, np.array([1.0, 0.0, 0.0]))
    assert abs(value) < 1e-13
    assert np.isfinite(gradient).all()


def test_free_energy_and_density_weigh_the_blocks():
    problem = hubbard(blocks=(3,))
    X, f = np.linalg.qr(problem.orbitals)[0], np.full((3, 8), 0.5)
    expected = problem.energy(X, f) - 0.03 * 24 * np.log(2)
    assert problem.free_energy(X, f) == near(expected)
    assert problem.density(X, f).sum() == near(12)


@pytest.mark.parametrize(
    ("setting", "dtype"), [({}, "float64"), ({"JAX_ENABLE_X64": "0"}, "float32")]
)
def test_import_sets_the_precision_and_needs_no_extra(setting, dtype):
    script = (
        "import sys, edft_jax as edft; print(edft.grid_model([(1, [.5])], 1, 2, 8).orbitals.dtype);"
        "assert not {'ase', 'pyscf', 'spglib', 'matplotlib'} & set(sys.modules)"
    )
    shown = subprocess.check_output([sys.executable, "-c", script], env=os.environ | setting)
    assert shown.decode().strip() == dtype
