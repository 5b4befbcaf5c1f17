import sys

import jax.numpy as jnp
import numpy as np
import pytest

import edft_jax as edft
from edft_jax.programs import residence
from edft_jax.programs.program import program

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")


def mappings():
    return residence.MAPPINGS.read_bytes().count(b"\n")


def allow(monkeypatch, folder, count):
    (limit := folder / "max_map_count").write_text(f"{round(count / residence.SHARE)}\n")
    monkeypatch.setattr(residence, "LIMIT", limit)


@program()
def sorted_sums(x):
    return jnp.cumsum(jnp.sort(jnp.sin(x)))


def test_ever_new_shapes_do_not_use_up_the_memory_mappings(monkeypatch, tmp_path):
    monkeypatch.setenv("EDFT_JAX_CACHE", "off")
    allow(monkeypatch, tmp_path, 0)  # Other tests' programs go first.
    for size in range(2, 14):
        sorted_sums(np.ones(size))
    before = mappings()
    allow(monkeypatch, tmp_path, 10**9)
    for size in range(14, 30):
        sorted_sums(np.ones(size))
    growth = mappings() - before
    allow(monkeypatch, tmp_path, before + growth)
    for size in range(30, 78):
        sorted_sums(np.ones(size))
    assert growth >= 16
    assert mappings() - before < 1.5 * growth


def test_a_solve_whose_programs_are_dropped_gives_the_same_digits(monkeypatch, tmp_path):
    problems = [edft.paper_model(name) for name in ("Z2", "Z3-Z2")]
    expected = [edft.minimize(problem).free_energy for problem in problems]
    allow(monkeypatch, tmp_path, 0)
    for size in range(80, 92):
        sorted_sums(np.ones(size))
    assert [edft.minimize(problem).free_energy for problem in problems] == expected
