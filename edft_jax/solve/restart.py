"""Start from an earlier result: as it is for the same problem, and nudged for another."""

import hashlib
import os
from weakref import WeakKeyDictionary

import jax
import numpy as np

from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.problem import Problem
from edft_jax.problem.start import NUDGE, REUSED_SHARE, Start, make_nudge
from edft_jax.programs.closures import Hoisted
from edft_jax.result import Result, load
from edft_jax.status import Status
from edft_jax.support import checks
from edft_jax.support.pytree import is_traced, replace

# Captured arrays up to this size count as parameters. Hashing larger ones would slow a solve.
PARAMETER_SIZE = 4096

# A parameter can turn a state into a saddle and leave its free energy as it was, as the coupling
# of a Stoner model does. So each result's parameters are remembered while it lives.
_PARAMETERS: WeakKeyDictionary[Result, bytes | None] = WeakKeyDictionary()


def starting_from(problem: Problem, start: Result | str | os.PathLike[str], name: str) -> Problem:
    """Return the problem, whose closures must be hoisted, with this start."""
    if isinstance(start, str | os.PathLike):
        name, start = f"{name} {start}", load(start)
    if not isinstance(start, Result):
        raise TypeError(f"{name} is a {type(start).__name__}; pass a Result or the path of one")
    checks.same_orbitals(name, start.orbitals, problem)
    X = checks.orbitals(f"{name}.orbitals", start.orbitals).astype(problem.dtype)
    f = checks.real_array(f"{name}.occupations", start.occupations, problem.weights.dtype)
    steps, status, free_energy = jax.device_get((start.steps, start.status, start.free_energy))
    has_had_its_nudge = (steps > 0) | (status == Status.CONVERGED.value)
    before, now = _PARAMETERS.get(start), _parameters(problem)
    may_resume = has_had_its_nudge & (None in (before, now) or before == now)
    xp = jax.numpy if is_traced((free_energy, may_resume)) else np
    unless = xp.where(may_resume, free_energy, np.nan)
    return replace(problem, start=Start(X, f, nudge=make_nudge(NUDGE, REUSED_SHARE, unless)))


def note_origin(result: Result, problem: Problem) -> None:
    """Remember which problem a result solves."""
    _PARAMETERS[result] = _parameters(problem)


def _parameters(problem: Problem) -> bytes | None:
    """Digest the user's code in the energy and its small arrays, unless those are traced."""
    digest = hashlib.sha256()
    for part in jax.tree.leaves(problem.energy, is_leaf=lambda node: isinstance(node, Hoisted)):
        if isinstance(part, Hoisted):
            code = part.program.fingerprint
            digest.update(code if isinstance(code, bytes) else b"")
        elif isinstance(problem.energy, SystemEnergy):
            continue  # Its arrays may be tabulated or not, and any change shows in the energy.
        if is_traced(part):
            return None
        for leaf in jax.tree.leaves(part):
            is_key = jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
            is_at_hand = getattr(leaf, "is_fully_addressable", True) and not is_key
            if is_at_hand and np.size(leaf) <= PARAMETER_SIZE:
                digest.update(np.asarray(leaf).tobytes())
    return digest.digest()
