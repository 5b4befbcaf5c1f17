"""The one estimate of a solve's memory. A method and a system each say what they add to it."""

import math
from collections.abc import Sequence

# Copies of X in the loop's points and in the workspace of an evaluation, a start or the forces.
WORKING_COPIES = 10
# And those that the default method keeps, once X is large.
DEFAULT_COPIES = 6
# Larger numbers are cut to this, which no memory holds, so that estimates do not overflow.
HUGE = 1e50


def peak_bytes(
    shape: Sequence[float], itemsize: int, table_bytes: float, kept_copies: float = DEFAULT_COPIES
) -> float:
    """Estimate it for orbitals of this shape, with a system's tables and a method's copies."""
    size = itemsize * math.prod(float(min(length, HUGE)) for length in shape)
    return (WORKING_COPIES + kept_copies) * size + min(table_bytes, HUGE**2)
