"""Functions centred on atoms, (−i)ˡ radial(q) qˡ Y_lm(q) exp(−i q·R), at the waves q = k + G.

Each is a shape, which all atoms of a species share, times its atom's phase. Only these factors are
stored, since the functions themselves can take ten times the memory of the orbitals. They are
multiplied out for a chunk of plane waves at a time, which costs little beside what is done with it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from edft_jax.sharding.axes import WaveColumns
from edft_jax.sharding.kernels import by_row, locally
from edft_jax.sharding.mesh import BLOCKS, ROWS, SPINS
from edft_jax.support.platform import by_platform
from edft_jax.support.pytree import pytree, static
from edft_jax.support.rounding import in_precision_of
from edft_jax.systems.crystal.basis.harmonics import by_column, solid_harmonics
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.basis.transforms.batches import sum_over_rows

# Values of the functions in one chunk: on a CPU, and on an accelerator.
CHUNK, LARGE_CHUNK = 2**16, 2**27


@pytree
class Factors:
    """Those of one species."""

    shapes: WaveColumns  # (k, m, columns of one atom)
    cosines: WaveColumns  # (k, m, atoms): of q·R.
    sines: WaveColumns
    momenta: tuple[int, ...] = static()  # For each column.

    def rows(self, real: bool) -> Array:
        """Return the real and any imaginary parts, `(k, parts, functions, m)`."""
        turn = (-1j) ** np.array(self.momenta)
        # Real orbitals have rows for cos + sin, on which a function has its Re − Im.
        turn = turn * np.array([[1 + 1j]] if real else [[1], [-1j]])
        shapes, cosines, sines = lax.optimization_barrier(
            (self.shapes.mT, self.cosines.mT, self.sines.mT)
        )
        by_cosine, by_sine = (
            in_precision_of(shapes, part)[:, None, :, None] for part in (turn.real, turn.imag)
        )
        phases = by_cosine * cosines[:, None, :, None] + by_sine * sines[:, None, :, None]
        values = shapes[:, None, None] * phases
        return values.reshape(*values.shape[:2], -1, values.shape[-1])


@pytree
class CentredFunctions:
    """The columns P of each k-point. They come species by species, and then atom by atom."""

    species: tuple[Factors, ...]
    real: bool = static()

    def __len__(self) -> int:
        return sum(own.shapes.shape[-1] * own.sines.shape[-1] for own in self.species)

    def whole(self) -> Array:
        """Return P itself, `(k, m, functions)`."""
        parts = self._rows().mT
        return parts[:, 0] if self.real else lax.complex(parts[:, 0], parts[:, 1])

    def project(self, X: Array) -> Array:
        """Return P†X, in the precision of X, which is `(k, m, n)` or `(spins, k, m, n)`."""

        def of_chunk(functions: CentredFunctions, X: Array) -> Array:
            parts = X if self.real else jnp.concatenate([X.real, X.imag], -1)
            rounded = jax.tree.map(partial(in_precision_of, X), functions)
            return rounded._rows().reshape(len(X), -1, X.shape[1]) @ parts

        products = self._sum_over_waves(of_chunk, by_row(X.reshape(-1, *X.shape[-3:])))
        return products.reshape(*X.shape[:-2], len(self), -1)

    def combine(self, coefficients: Array) -> Array:
        """Return P c, which is the adjoint of `project`."""
        *blocks, _, n = coefficients.shape
        like = jnp.zeros((*blocks, self.species[0].sines.shape[1], n), coefficients.dtype)
        return jax.vjp(self.project, like)[1](coefficients.conj())[0].conj()

    def gram(self) -> Array:
        """Return P†P."""

        def of_chunk(functions: CentredFunctions, _: None) -> Array:
            rows = functions._rows()
            rows = rows.reshape(len(rows), -1, rows.shape[-1])
            return rows @ rows.mT

        return self._sum_over_waves(of_chunk, None)[0]

    def _rows(self) -> Array:
        return jnp.concatenate([own.rows(self.real) for own in self.species], 2)

    def _sum_over_waves(self, product: Callable[[Any, Any], Array], X: Array | None) -> Array:
        """Add up real products of parts, which a CPU does twice as fast as complex ones."""
        spins, k = 1 if X is None else len(X), len(self.species[0].sines)
        width = len(self) * (1 if self.real else 2)

        def of_own_waves(most: int, functions: CentredFunctions, X: Array | None) -> Array:
            count = 1 if X is None else len(X)
            for_each_spin = jax.tree.map(lambda A: jnp.tile(A, (count, 1, 1)), functions)
            flat = None if X is None else X.reshape(-1, *X.shape[2:])
            total = sum_over_rows(product, (for_each_spin, flat), most // width)
            return total.reshape(count, -1, *total.shape[1:])

        cpu, accelerator = (partial(of_own_waves, most) for most in (CHUNK, LARGE_CHUNK))
        local = partial(by_platform, cpu=cpu, accelerator=accelerator)
        spread = locally(local, [(BLOCKS, ROWS), (SPINS, BLOCKS, ROWS)], (SPINS, BLOCKS))
        total = spread(self, X)[:spins, :k]
        if self.real:
            return total
        (rr, ri), (ir, ii) = (jnp.split(half, 2, -1) for half in jnp.split(total, 2, -2))
        return lax.complex(rr + ii, ri - ir)


@pytree
class AtomCentred:
    """Which functions lie on which atoms. Radial functions are numbered through all species."""

    atoms: tuple[Any, ...]  # For each species.
    momenta: tuple[tuple[int, ...], ...] = static()  # Of each species' radial functions.

    def __call__(
        self, radials: Array, basis: Basis, q: Array, positions: Array
    ) -> CentredFunctions:
        """Return the functions, given the radial ones, `(k, m, radials)`, at q = k + G."""
        highest = max((ell for own in self.momenta for ell in own), default=0)
        harmonics, species = solid_harmonics(q, highest), []
        for atoms, radial, harmonic, momenta in self._species():
            shapes = _columns(radials, radial) * _columns(harmonics, harmonic)
            angles = q @ jnp.asarray(positions)[atoms].T
            phases = jnp.cos(angles), jnp.sin(angles)
            species.append(Factors(shapes * basis.used[..., None], *phases, momenta))
        return CentredFunctions(tuple(species), basis.real)

    def __len__(self) -> int:
        return len(self.radial)

    @property
    def atom(self) -> np.ndarray:
        """Each column's."""
        return _joined(np.repeat(atoms, len(radial)) for atoms, radial, *_ in self._species())

    @property
    def radial(self) -> np.ndarray:
        """Each column's radial function."""
        return _joined(np.tile(radial, len(atoms)) for atoms, radial, *_ in self._species())

    def _species(self) -> Iterator[tuple[Any, np.ndarray, np.ndarray, tuple[int, ...]]]:
        """Yield the atoms of each that has functions, and one atom's radials, harmonics and l."""
        first = 0
        for atoms, momenta in zip(self.atoms, self.momenta, strict=True):
            if momenta:
                radial, harmonic = by_column(momenta)
                yield atoms, first + radial, harmonic, tuple(momenta[i] for i in radial)
            first += len(momenta)


def centre(momenta: Sequence[Sequence[int]], species: np.ndarray) -> AtomCentred:
    """Put on each atom the radial functions of its species, whose angular momenta are given."""
    atoms = tuple(np.flatnonzero(species == kind) for kind in range(len(momenta)))
    return AtomCentred(atoms, tuple(tuple(map(int, own)) for own in momenta))


def _columns(table: Array, chosen: np.ndarray) -> Array:
    """Pick columns by a product. Unoptimised, indexing is far slower."""
    return table @ np.eye(table.shape[-1])[:, chosen]


def _joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *parts])
