"""A reused state that has become a saddle is left; a resumed one costs nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import edft_jax as edft
from edft_jax.methods.nudge import white_noise
from edft_jax.problem.user_functions import with_closures_hoisted
from edft_jax.solve.restart import parameter_checksum
from edft_jax.support.pytree import replace

HOPPING = -np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0)


def ring(U, orbitals, about=0.0):
    """A half-filled Hubbard ring, whose uniform state is stationary for every U."""

    def energy(X, f):
        up, down = jnp.sum(X**2 * f[:, None], -1) - about
        return jnp.einsum("sai,ab,sbi,si", X, HOPPING, X, f) + U * up @ down

    start = np.stack([np.linalg.eigh(HOPPING).eigenvectors[:, :orbitals]] * 2)
    return edft.Problem(energy, start, electrons=[3, 3], tolerance=1e-7)


def assert_minimum(problem, result):
    assert result.converged
    assert edft.stability(problem, result) > 0


# Measured about one half, the repulsion changes neither the uniform state's energy nor its levels.
@pytest.mark.parametrize("about", [0.0, 0.5])
@pytest.mark.parametrize("orbitals", [3, 4, 6])
def test_a_sweep_leaves_a_state_that_stays_stationary(orbitals, about):
    uniform = edft.minimize(ring(1.0, orbitals, about), tolerance=1e-11)
    problem = ring(4.0, orbitals, about)
    swept = edft.minimize(problem, start=uniform)
    assert swept.free_energy < swept.history.free_energy[0] - 0.5
    assert swept.free_energy == pytest.approx(float(edft.minimize(problem).free_energy), abs=1e-9)
    assert edft.minimize(ring(4.0, orbitals, about), start=swept).evaluations <= 3


def test_a_sweep_from_a_checkpoint_leaves_it_too(tmp_path):
    weak, strong, path = ring(1.0, 4, 0.5), ring(4.0, 4, 0.5), tmp_path / "uniform.npz"
    edft.minimize(weak, tolerance=1e-11, checkpoint=path)
    assert edft.minimize(weak, start=path).evaluations <= 3
    assert_minimum(strong, edft.minimize(strong, checkpoint=path))


@pytest.mark.slow
def test_a_sweep_under_jit_leaves_it_too():
    solve = jax.jit(lambda U, start: edft.minimize(ring(U, 4, 0.5), start=start))
    # Without their histories, all results have one shape.
    start = replace(edft.minimize(ring(1.0, 4, 0.5), tolerance=1e-11), history=None, status=0)
    uniform = replace(solve(1.0, start), history=None)
    assert solve(1.0, uniform).evaluations <= 3
    assert_minimum(ring(4.0, 4, 0.5), solve(4.0, uniform))


def test_the_checksum_sees_one_entry_of_a_large_array_and_a_swap_of_two():
    def checksum(table):
        problem = edft.Problem(lambda X, f: (table.real @ X**2 @ f).sum(), np.eye(4, 2), 1)
        return int(jax.jit(parameter_checksum)(with_closures_hoisted(problem)))

    table = jnp.arange(20000.0).reshape(-1, 4) * (1 + 1j)
    tables = table, table + 0, table.at[4321, 2].add(1e-9j), table[::-1]
    same, *others = map(checksum, tables)
    assert [other == same for other in others] == [True, False, False]


def test_a_stoner_model_polarises_by_its_occupations_alone():
    def stoner(coupling):
        def energy(X, f):
            return jnp.sum(jnp.linspace(0, 1, 8) @ X**2 * f) - coupling * (f[0] - f[1]).sum() ** 2

        return edft.Problem(energy, np.stack([np.eye(8)] * 2), electrons=8, temperature=0.1)

    weak = edft.minimize(stoner(0.01), tolerance=1e-11)
    up, down = edft.minimize(stoner(0.06), start=weak).occupations.sum(-1)
    assert abs(up - down) > 7


def test_the_noise_is_white_and_does_not_depend_on_the_shape():
    noise = np.asarray(white_noise((2, 500, 20), jnp.complex128))
    columns = np.concatenate([*noise.real, *noise.imag], -1)
    np.testing.assert_allclose(columns.T @ columns / 500, np.eye(80), atol=0.25)
    assert abs(np.fft.fft(columns, axis=0)).max() < 5 * 500**0.5
    np.testing.assert_array_equal(white_noise((2, 30, 7), jnp.complex128), noise[:, :30, :7])


def test_a_file_without_a_checksum_resumes_by_its_free_energy(tmp_path):
    problem, path = ring(1.0, 4, 0.5), tmp_path / "state.npz"
    edft.minimize(problem, checkpoint=path)
    with np.load(path) as stored:
        arrays = {name: stored[name] for name in stored if name != "checksum"}
    np.savez(path, **arrays)
    assert edft.minimize(problem, start=path).evaluations <= 3
