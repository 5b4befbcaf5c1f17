"""Which bands to show, and the level that their energies are measured from."""

import jax
import numpy as np

from edft_jax.result import Result

# If every f(1 − f) is below this, the Fermi level lies in a gap.
WHOLE_OCCUPATION = 1e-12
# With a fixed moment this is enough: each spin's own may lie outside the gap that they share.
NEARLY_WHOLE_OCCUPATION = 1e-2
EMPTY_BANDS = 4


def shown_bands(result: Result, count: int | None) -> int:
    """By default take the solve's, and some empty ones if it has none."""
    if count is not None:
        return count
    f = np.asarray(result.occupations)
    return f.shape[-1] + int(f[..., -1].max() > 0.5) * max(EMPTY_BANDS, f.shape[-1] // 2)


def has_only_full_bands(result: Result) -> bool:
    return bool((np.asarray(result.occupations) > 0.5).all())


def reference_level(result: Result, elsewhere: np.ndarray | None = None) -> float:
    """Return the Fermi level. Across a gap it is the middle, as ASE needs.

    With only full bands it is their top, which the levels `elsewhere` in the zone may raise.
    """
    mu, levels, f = jax.device_get((result.fermi_level, result.solver_levels, result.occupations))
    if elsewhere is not None and has_only_full_bands(result):
        return max(reference_level(result), float(elsewhere[..., : f.shape[-1]].max()))
    full, empty = levels[f > 0.5].max(initial=-np.inf), levels[f <= 0.5].min(initial=np.inf)
    most = NEARLY_WHOLE_OCCUPATION if np.ndim(mu) else WHOLE_OCCUPATION
    if abs(f * (1 - f)).max() <= most and -np.inf < full <= empty < np.inf:
        return float(full + empty) / 2
    # With a fixed moment each spin has its own, unless it has no electrons.
    return float(mu[f.reshape(2, -1).any(1)].max() if np.ndim(mu) else mu)
