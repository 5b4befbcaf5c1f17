"""Start from an earlier result: as it is for the same problem, and nudged for another."""

import os
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.methods.nudge import scramble
from edft_jax.problem.energy import SystemEnergy
from edft_jax.problem.occupations.state import solver_occupations
from edft_jax.problem.problem import Problem, form_for, matched_to, with_nudge
from edft_jax.problem.start import NUDGE, REUSED_SHARE, Start, make_nudge
from edft_jax.programs.closures import Hoisted
from edft_jax.result import Result, load
from edft_jax.status import Status
from edft_jax.support import checks
from edft_jax.support.arrays import resize
from edft_jax.support.pytree import is_traced, replace
from edft_jax.systems.crystal.basis.plane_waves import PADDING_LEVEL
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.start.more_bands import with_more_bands
from edft_jax.systems.crystal.start.transfer import find_transfer


def starting_from(problem: Problem, start: Result | str | os.PathLike[str], name: str) -> Problem:
    """Return the problem with this start."""
    if isinstance(start, str | os.PathLike):
        name, start = f"{name} {start}", load(start)
    if not isinstance(start, Result):
        raise TypeError(f"{name} is a {type(start).__name__}; pass a Result or the path of one")
    start = _with_enough_bands(form_for(problem, start.orbitals), start)
    asked, problem = problem, matched_to(problem, name, start)
    X = checks.orbitals(f"{name}.orbitals", start.orbitals).astype(problem.dtype)
    f = checks.real_array(f"{name}.occupations", start.occupations, problem.weights.dtype)
    f = solver_occupations(problem, replace(start, occupations=f))
    figures = start.steps, start.status, start.free_energy, start.checksum
    steps, status, free_energy, checksum = jax.device_get(figures)
    is_past_the_nudge = (steps > 0) | (status == Status.CONVERGED.value)
    xp = jax.numpy if is_traced((free_energy, is_past_the_nudge)) else np
    resumed_energy = xp.where(is_past_the_nudge, free_energy, np.nan)
    nudge = make_nudge(NUDGE, REUSED_SHARE, resumed_energy, checksum)
    is_relative = problem.energy is not asked.energy
    if is_relative and (transfer := find_transfer(problem.energy, asked.energy, np.eye(3))):
        # It is the same crystal with more symmetry, which leaves no saddle to be nudged off.
        carried = Start(transfer.orbitals(X), transfer.by_band(f))
        return replace(asked, shape=carried.orbitals.shape, start=carried)
    return replace(problem, start=Start(X, f, nudge=nudge))


def _with_enough_bands(problem: Problem, start: Result) -> Result:
    """Add empty bands up to a crystal's count. A default count gives way to the start instead."""
    energy, X, n = problem.energy, start.orbitals, problem.shape[-1]
    if not isinstance(energy, CrystalEnergy) or energy.has_default_count or is_traced(start):
        return start
    if X.shape[:-1] != problem.shape[:-1] or X.shape[-1] >= n:
        return start
    X = with_more_bands(energy.basis, energy.layout.cell, X, n)
    f, levels = jax.device_get((start.occupations, start.solver_levels))
    f, levels = resize(f, (n,)), resize(levels, (n,), fill=PADDING_LEVEL)
    return replace(start, orbitals=X, occupations=f, levels=levels, exact_levels=None)


def with_checksum_compared(problem: Problem) -> Problem:
    """Make sure that a start is nudged if it was found with other parameters."""
    if (nudge := problem.start.nudge) is None:
        return problem
    is_same = (nudge.checksum == 0) | (nudge.checksum == parameter_checksum(problem))
    resumed_energy = jnp.where(is_same, nudge.resumed_energy, jnp.nan)
    return with_nudge(problem, replace(nudge, resumed_energy=resumed_energy))


def parameter_checksum(problem: Problem) -> Array:
    """Hash the user's code in the energy, and the arrays that it captures.

    A parameter can turn a state into a saddle and leave its free energy as it was, as the coupling
    of a Stoner model does. A system's own arrays are skipped: changing one changes that energy.
    """
    parts = jax.tree.leaves(problem.energy, is_leaf=lambda node: isinstance(node, Hoisted))
    hoisted = [part for part in parts if isinstance(part, Hoisted)]
    codes = [part.program.fingerprint for part in hoisted]
    checksum = jnp.uint32(zlib.crc32(b"".join(code for code in codes if isinstance(code, bytes))))
    for leaf in jax.tree.leaves(hoisted if isinstance(problem.energy, SystemEnergy) else parts):
        words = _words(leaf)
        # Sums of integers come out the same in any order, and so on any devices.
        mixed = scramble(words + scramble(lax.iota(jnp.uint32, len(words))))
        checksum = scramble(checksum + mixed.sum(dtype=jnp.uint32))
    return checksum | 1  # 0 stands for unknown.


def _words(leaf: Any) -> Array:
    """Return an array's bits, 32 at a time."""
    x = jnp.asarray(leaf)
    x = jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
    x = jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x
    x = x if x.dtype.itemsize >= 4 else x.astype(jnp.float32)
    return lax.bitcast_convert_type(x, jnp.uint32).ravel()
