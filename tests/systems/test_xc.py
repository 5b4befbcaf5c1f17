import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf.dft import libxc

from edft_jax.files.upf import FUNCTIONALS as SPELLINGS
from edft_jax.systems.xc import correlation, exchange
from edft_jax.systems.xc.correlation import PZ_JOIN
from edft_jax.systems.xc.exchange import pbe_exchange
from edft_jax.systems.xc.functional import FUNCTIONALS, HYBRIDS, META_GGAS, find_functional, pbe

LIBXC = {
    "lda": "1,12",
    "pz": "1,9",
    "pbe": "101,130",
    "pbesol": "116,133",
    "revpbe": "102,130",
    "rpbe": "117,130",
    "pw91": "109,134",
    "blyp": "106,131",
    "bp86": "106,132",
    "wc": "118,130",
    "sogga": "150,130",
    "pw86pbe": "108,130",
    "b86bpbe": "105,130",
    "q2d": "48,47",
    "ev93": "35,12",
    "r2scan": "497,498",
    "scan": "263,267",
    "tpss": "202,231",
    "vdw-df": "102,12",
    "vdw-df2": "144,12",
    "optb88-vdw": "139,12",
    "optb86b-vdw": "171,12",
    "rev-vdw-df2": "41,12",
    "vdw-df-cx": "58,12",
    "rvv10": "144,130",
}


def random_points(count=200):
    rng = np.random.default_rng(0)
    density = 10 ** rng.uniform(-5, 2, count) * rng.uniform(0.01, 1, (2, count))
    gradient = rng.normal(size=(2, 3, count)) * density[:, None] ** (4 / 3) * 4
    # Perdew and Zunger's join has a test of its own.
    rs = (0.75 / np.pi / np.array([density[0], density.sum(0)])) ** (1 / 3)
    kept = (abs(rs - 1) > PZ_JOIN).all(0)
    return density[:, kept], gradient[..., kept]


@pytest.mark.parametrize("name", sorted(FUNCTIONALS.keys() | SPELLINGS.keys() - HYBRIDS.keys()))
def test_energy_and_potential_match_libxc(name, monkeypatch):
    function = FUNCTIONALS[name]
    # In these constants we follow pw.x, and libxc differs.
    monkeypatch.setattr(correlation, "FLAT_RADIUS", correlation.FLAT_RADIUS / 2 ** (1 / 6))
    if name == "pw91":
        monkeypatch.setattr(correlation, "CUBIC_TERM", 0)
    digits = {"ROUNDED_MU": 10 / 81, "B86R_KAPPA": 0.7114, "CX_MU": 0.8491 / 9, "CX_ALPHA": 0.02178}
    for constant, value in digits.items():
        monkeypatch.setattr(exchange, constant, value)
    density, gradient = random_points()
    sigma = np.stack([(gradient[a] * gradient[b]).sum(0) for a, b in ((0, 0), (0, 1), (1, 1))])
    alpha = 10 ** np.random.default_rng(1).uniform(-3, 1.5, density.shape)
    tau = sigma[::2] / (8 * density) + alpha * 4.56 * density ** (5 / 3)
    own = find_functional(name)
    rows = 1 + 3 * own.uses_gradient + own.uses_tau
    rho = np.concatenate([density[:, None], gradient, tau[:, None]], 1)[:, :rows]
    per_electron, potentials = libxc.eval_xc(LIBXC[name], rho, spin=1)[:2]
    point = (density, sigma, tau)[: 2 + own.uses_tau]
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(function, range(len(point))), 1))
    energy, slopes = evaluate(*point)
    np.testing.assert_allclose(energy, per_electron * density.sum(0), rtol=1e-9)
    np.testing.assert_allclose(slopes[0], potentials[0], rtol=1e-8)
    # A meta-GGA's slopes by sigma and tau are small differences of large terms.
    share = 1e-6 if own.uses_tau else 1e-8
    np.testing.assert_allclose(slopes[1], potentials[1] if own.uses_gradient else 0, rtol=share)
    if own.uses_tau:
        np.testing.assert_allclose(slopes[2], potentials[3], rtol=share, atol=1e-14)
        unpolarised = jax.jit(own.__call__)(density[:1], gradient[:1], tau[:1])
        expected = libxc.eval_xc(LIBXC[name], rho[0])[0] * density[0]
        np.testing.assert_allclose(unpolarised, expected, rtol=1e-9)


def test_perdew_and_zungers_two_formulas_are_joined_without_a_step():
    density = 3 / (4 * np.pi * np.linspace(1 - 2 * PZ_JOIN, 1 + 2 * PZ_JOIN, 4000) ** 3)
    expected = libxc.eval_xc("1,9", density)[0]
    found = np.asarray(jax.jit(find_functional("pz").__call__)(density[None])) / density
    np.testing.assert_allclose(found, expected, atol=2e-5)
    assert abs(np.diff(found, 2)).max() < abs(np.diff(expected, 2)).max() / 100


def test_their_join_puts_no_spike_into_the_potential_or_the_kernel():
    density = 3 / (4 * np.pi * np.linspace(0.8, 1.2, 4000) ** 3)
    _, (potential, *_), (kernel, *_), _ = libxc.eval_xc("1,9", density, deriv=2)
    slope = jax.grad(lambda n: find_functional("pz")(n[None, None])[0])
    found = jax.jit(jax.vmap(jax.value_and_grad(slope)))(density)
    np.testing.assert_allclose(found[0], potential, atol=2e-4)
    np.testing.assert_allclose(found[1], kernel, rtol=0.02)


def test_one_channel_is_the_total_density():
    density, gradient = random_points()
    expected = libxc.eval_xc("101,130", np.vstack([density[0], gradient[0]]))[0] * density[0]
    energy = jax.jit(find_functional("PBE").__call__)(density[:1], gradient[:1])
    np.testing.assert_allclose(energy, expected, rtol=1e-10)


@pytest.mark.parametrize(
    "name",
    [
        "lda",
        "pz",
        "pbe",
        "pw91",
        "blyp",
        "bp86",
        "q2d",
        *(pytest.param(own, marks=pytest.mark.slow) for own in META_GGAS),
    ],
)
def test_two_derivatives_are_finite_at_zero_density_and_full_polarisation(name):
    function = FUNCTIONALS[name]
    values = [0, -1e-17, 1e-300, 1e-18, 6e-16, 1e-15, 1e-9, 1.0]
    points = [[a, b, s, 0, t] for a in values for b in values for s in (0, 1e-3) for t in (0, 1)]

    if name in META_GGAS:
        points = [[*point, t, u] for point in points for t, u in ((0, 0), (1e-20, 1), (2, 1e-9))]

    def at(point):
        return function(*jnp.split(point, (2, 5))[: 2 + (name in META_GGAS)])

    everything = jax.jit(jax.vmap(lambda p: (at(p), jax.grad(at)(p), jax.hessian(at)(p))))
    results = everything(np.array(points))
    assert all(np.isfinite(result).all() for result in results)
    assert results[0][0] == 0


def test_full_polarisation_matches_libxc():
    rho = np.zeros((2, 4, 1))
    rho[0, :2, 0] = 0.3, 0.2
    expected = libxc.eval_xc("101,130", rho, spin=1)[0][0] * 0.3
    energy = jax.jit(pbe)(np.array([0.3, 0]), np.array([0.04, 0, 0]))
    assert energy == pytest.approx(expected, rel=1e-8)


def test_a_users_function_exposes_its_parameters_and_skips_unused_gradients():
    density = np.array([[0.2, 0.4]])

    def total(scale):
        functional = find_functional(lambda n, sigma: scale * n.sum() ** 2)
        assert not functional.uses_gradient
        return functional(density).sum()

    assert jax.grad(total)(3.0) == pytest.approx(0.2)
    assert find_functional(pbe_exchange).uses_gradient


@pytest.mark.parametrize(
    ("bad", "message"), [("m06", "not offered"), (lambda n, s: jnp.sqrt(n), "one real number")]
)
def test_bad_functionals_are_refused(bad, message):
    with pytest.raises(ValueError, match=message):
        find_functional(bad)


@pytest.mark.parametrize("name", ["optb86b", "optbk88", "rvv10-scan"])
def test_a_van_der_waals_functional_is_not_run_in_part(name):
    with pytest.raises(ValueError, match=f"{name}.* is not offered"):
        find_functional(name)
