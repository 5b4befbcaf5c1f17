"""Fill given levels by a smearing, on the host. A solve fills its own as it goes."""

import math
from collections.abc import Callable

import numpy as np

from edft_jax.problem.occupations.smearing import SMEARINGS, TAILS

# The search for the Fermi level ends within this many electrons of the count.
COUNT_ERROR = 1e-10
BISECTIONS = 200
# In widths: the steps in which the count is searched for the root nearest to a Gaussian's.
ROOT_STEP = 0.1


def occupation(smearing: str, x: np.ndarray) -> np.ndarray:
    """Return f for x = (level − μ) / width."""
    from scipy.special import erfc, expit  # Slow to import.

    if smearing in SMEARINGS:
        return np.asarray(SMEARINGS[smearing].occupation(x))
    return erfc(x) / 2 if smearing == "gaussian" else expit(-x)


def bisection(excess: Callable[[float], float], low: float, high: float) -> float:
    """Return a μ at which the count has no excess, given one below and one above it."""
    for _ in range(BISECTIONS):
        mu = (low + high) / 2
        if abs(error := excess(mu)) < COUNT_ERROR:
            break
        low, high = (low, mu) if error > 0 else (mu, high)
    return mu


def fill_levels(
    levels: np.ndarray, weights: np.ndarray, electrons: float, smearing: str, width: float
) -> tuple[np.ndarray, float]:
    """Return f and μ for levels `(..., k, n)`, with a weight for each k-point.

    Cold and Methfessel-Paxton smearing can have several roots. They take the nearest to a
    Gaussian's, and across a gap they are a Gaussian, as in a solve.
    """

    def excess(name: str, mu: float) -> float:
        return float(np.sum(weights[:, None] * occupation(name, (levels - mu) / width))) - electrons

    plain, margin = "gaussian" if smearing in SMEARINGS else smearing, TAILS[smearing] * width
    mu = bisection(lambda mu: excess(plain, mu), levels.min() - margin, levels.max() + margin)
    if smearing not in SMEARINGS or _is_in_gap(
        levels, weights, electrons, mu, SMEARINGS[smearing].open_gap * width
    ):
        return occupation(plain, (levels - mu) / width), mu
    step = -math.copysign(ROOT_STEP * width, excess(smearing, mu))
    while excess(smearing, mu + step) * step < 0 and mu < levels.max() + margin:
        mu += step
    mu = bisection(lambda mu: excess(smearing, mu), *sorted((mu, mu + step)))
    return occupation(smearing, (levels - mu) / width), mu


def _is_in_gap(
    levels: np.ndarray, weights: np.ndarray, electrons: float, mu: float, least: float
) -> bool:
    is_below = levels < mu
    gap = levels[~is_below].min(initial=np.inf) - levels[is_below].max(initial=-np.inf)
    return bool(gap > least) and math.isclose(np.sum(weights[:, None] * is_below), electrons)
