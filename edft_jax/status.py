"""Why a solve stopped."""

import enum


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped short of its tolerance."""


class TooFewOrbitalsWarning(RuntimeWarning):
    """The highest orbital holds enough charge that more orbitals would change the answer."""


class Status(enum.IntEnum):
    """The values of `Result.status`. Stored files hold these numbers, so they never change."""

    CONVERGED = 0
    MAX_STEPS = 1
    SEARCH_FAILED = 2
    NOT_FINITE = 3
    INTERRUPTED = 4
    RUNNING = 5
    INFEASIBLE = 6
    TOO_FEW_ORBITALS = 7
    MAY_POLARISE = 8

    @property
    def message(self) -> str:
        """Say what happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.MAX_STEPS: "the step limit was reached; raise max_steps, or resume from this result",
    Status.SEARCH_FAILED: (
        "the search failed to lower the free energy; the tolerance may be below its rounding, "
        "or the energy may depend on more than X diag(f) X†, which ConjugateGradient() allows"
    ),
    Status.NOT_FINITE: (
        "the energy or its gradient is not finite; look for a logarithm, root or division at zero"
    ),
    Status.INFEASIBLE: (
        "a traced argument is out of range; the temperature must not be negative, and the "
        "weights and electrons must be positive, with no more electrons than the orbitals hold"
    ),
    Status.TOO_FEW_ORBITALS: (
        "the highest of the default bands holds charge, and none can be added; under jit, vmap or "
        "grad, pass more bands, and otherwise find more memory or raise the cutoff"
    ),
    Status.MAY_POLARISE: (
        "the unpolarised state may be unstable, and spin cannot be turned on with spin_orbit, "
        "under jit, vmap or grad, or for lack of memory; give the atoms initial moments, or zeros "
        "to stay unpolarised"
    ),
    Status.INTERRUPTED: "it was interrupted; resume from this result",
    Status.RUNNING: "it is a checkpoint of an unfinished solve; resume from this result",
}
