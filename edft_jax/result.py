"""What a solve returns, and how it shows itself."""

import html
import os
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jax import Array

from edft_jax.files import result_file
from edft_jax.sharding.axes import Orbitals
from edft_jax.sharding.boundary import is_first_process
from edft_jax.status import Status
from edft_jax.support.pytree import aside, is_traced, pytree


@pytree
class History:
    """One entry for the start and one for each step; the two counts are running totals.

    Under `jit` or `vmap` there are `max_steps + 1` entries, and the last step fills the rest.
    """

    free_energy: Array
    residual: Array
    evaluations: Array
    restarts: Array


@pytree
class Result:
    """The last good state of a solve, as a pytree.

    Attributes:
        free_energy: energy − temperature × entropy. At a fixed Fermi level μ, the grand potential:
            that, plus μ times the charge.
        energy: The problem's energy at these orbitals and occupations.
        entropy: Σ weight · s(f).
        orbitals: `(blocks..., m, n)`, orthonormal, in the order of ascending levels.
        occupations: `(blocks..., n)`, each in [0, 1]; a little outside with cold or
            Methfessel-Paxton smearing.
        levels: ∂E/∂f over the block's weight: the eigenvalues of the Hamiltonian. A crystal's
            empty ones are converged when this is first read, which takes a moment.
        fermi_level: One for each electron count. Across a gap at T = 0, the top filled level.
        residual: The distance from stationarity, as an energy.
        status: A `Status`; under `jit` or `vmap`, its number.
        steps: Accepted moves.
        evaluations: Every call of the free energy, trial points included.
        history: The way here.
    """

    free_energy: Array
    energy: Array
    entropy: Array
    orbitals: Orbitals
    occupations: Array
    levels: Array
    fermi_level: Array
    residual: Array
    status: Array | Status
    steps: Array
    evaluations: Array
    history: History
    checksum: Any = 0  # Internal: of the user's parameters, to tell a resumed solve from a sweep.
    exact_levels: Callable[[], Array] | None = aside(default=None)  # Internal.

    @property
    def solver_levels(self) -> Array:
        """The levels so far. Until `levels` is read, the empty ones are just upper bounds."""
        return vars(self)["levels"]

    def __getstate__(self) -> dict[str, Any]:
        fields = {name: value for name, value in vars(self).items() if name != "exact_levels"}
        return fields | {"levels": self.levels}

    @property
    def converged(self) -> Array | bool:
        """Whether the residual met the tolerance."""
        return self.status == Status.CONVERGED.value

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` file to exactly this path, whole or not at all.

        Of several processes that shared the solve, the first alone writes.
        """
        if is_traced(self):
            raise TypeError("a traced Result cannot be saved; return it from jit, vmap or grad")
        if not is_first_process(self.occupations):
            return
        fields = {name: value for name, value in self.__getstate__().items() if name != "history"}
        history = {f"history_{name}": value for name, value in vars(self.history).items()}
        result_file.write(path, fields | history)

    def __repr__(self) -> str:
        rows = self._summary()
        return "\n".join(["Result", *(f"  {name:<12} {text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        rows = (
            f'<tr><th>{name}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
            for name, text in self._summary().items()
        )
        return f"<table>{''.join(rows)}</table>"

    def _summary(self) -> dict[str, str]:
        if is_traced(self) or not isinstance(self.occupations, Array | np.ndarray):
            return {"status": "not computed yet"}
        if np.asarray(self.status).dtype.kind not in "iu":
            return {"free energy": str(self.free_energy)}  # A tangent, or a mapped copy.
        if np.ndim(self.status):
            status = f"{np.sum(self.converged)} of {np.size(self.status)} converged"
        else:
            status = ("" if self.converged else "NOT CONVERGED: ") + Status(
                int(self.status)
            ).message
        f = np.asarray(self.occupations)
        return {
            "status": status,
            "free energy": _numbers(self.free_energy, ".10g" if f.itemsize < 8 else ".12g"),
            "energy": _numbers(self.energy, ".10g" if f.itemsize < 8 else ".12g"),
            "entropy": _numbers(self.entropy, ".6g"),
            "Fermi level": _numbers(self.fermi_level, ".8g"),
            "occupations": (
                _numbers(f.round(6), "g")
                if f.ndim == 1
                else f"shape {f.shape}, {np.sum(f.round(6) % 1 > 0)} fractional"
            ),
            "residual": _numbers(self.residual, ".1e"),
            "steps": _numbers(self.steps, "d"),
            "evaluations": _numbers(self.evaluations, "d"),
        }


def _read_levels(result: Result) -> Array:
    if result.exact_levels is not None:
        vars(result).update(levels=result.exact_levels(), exact_levels=None)
    return result.solver_levels


# The field stays what JAX and the constructor see, and reading it goes through `exact_levels`.
cast(Any, Result).levels = property(_read_levels, lambda own, given: vars(own).update(levels=given))


def _numbers(values: Array | np.ndarray, style: str, most: int = 14) -> str:
    words = [format(value, style) for value in np.ravel(values)]
    return " ".join(
        words if len(words) <= most else [*words[: most // 2], "…", *words[-most // 2 :]]
    )


def load(path: str | os.PathLike[str]) -> Result:
    """Read a file written by `Result.save` or by `minimize(checkpoint=...)`."""
    arrays: dict = result_file.read(path)
    history = History(*(arrays.pop(f"history_{name}") for name in History.__annotations__))
    if arrays["status"].ndim == 0:
        arrays["status"] = Status(int(arrays["status"]))
    return Result(**arrays, history=history)
