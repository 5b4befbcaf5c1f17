"""Tell from an unpolarised solution whether moments may lower its energy, by Stoner's criterion.

A moment mₛ in each shell of an atom gains (Σ √Iₛ mₛ)² / 4. The bands resist with their bare
susceptibility χ between the atoms, so an order sets in where √I χ √I has an eigenvalue above 1.
That misses a gap, which whole electrons may still cross to turn over. Their gain over their cost is
a second such product. On the host all this runs in NumPy, so that it compiles nothing.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from edft_jax.programs.program import program
from edft_jax.support.arrays import numpy_for
from edft_jax.support.pytree import is_traced, known_value, pytree, static
from edft_jax.support.rounding import TINY
from edft_jax.systems.crystal.basis.harmonics import by_column, solid_harmonics
from edft_jax.systems.crystal.basis.kpoints import KPoints
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.pseudopotentials.interface import D_SHELL
from edft_jax.systems.crystal.pseudopotentials.trial_orbitals import (
    WAVE_NUMBERS,
    rooted_orbitals,
    trial_orbitals,
)

# In hartree bohr: I is this over a shell's mean radius and its number of orbitals. That follows
# Janak's values for metals, Phys. Rev. B 16, 255, and the spin splitting of free atoms.
EXCHANGE = 0.2
# The products are estimates, so a polarised solve decides from here on.
THRESHOLD = 0.75
# Each level stands for a piece of its band, and is blurred like a temperature. Otherwise any
# degenerate level of a coarse mesh would seem unstable. The blur is this times the band's standard
# deviation, over the mesh's size.
MESH_BLUR = 1.1
# A single k-point shows no band. This stands in for that deviation, by angular momentum, in units
# of the atoms' number density to the power 2/3.
BAND_WIDTHS = 2.5, 2.5, 0.6, 0.1
# The other smearings fall about this many times as steeply as Fermi and Dirac's.
STEEPER = 3
# In hartree: the least blur, the reach of the Fermi level, and that of the levels that respond.
LEAST_BLUR, NEAR, FAR = 1e-4, 0.02, 0.2
# An occupation within this of 0 or 1 is whole.
WHOLE = 0.01
# Keeps Löwdin's orthogonalisation finite for orbitals that are nearly dependent.
RIDGE = 1e-3
# A trial starts with this share of Hund's moment, and with at least this moment.
HUND_SHARE, LEAST_MOMENT = 0.6, 0.8
# An atom takes part in a mode if it has this share of the largest amplitude.
TAKES_PART = 0.3
# Values of the atomic orbitals that the host holds at once.
CHUNK = 2**22


class Products(NamedTuple):
    matrix: Any  # √I χ √I, between atoms.
    flip: Any
    flipped: Any  # √I times the moment that the flip leaves on each atom.

    def largest(self) -> Any:
        xp: Any = jnp if is_traced(self) else np
        return xp.maximum(xp.linalg.eigvalsh(self.matrix)[-1], self.flip)

    def may_be_unstable(self, cleared: float) -> Any:
        """`cleared` is a product up to which like structures have been found stable."""
        return self.largest() > max(THRESHOLD, cleared)

    def orders(self) -> Iterator[np.ndarray]:
        """Yield the likely ones, as amplitudes up to 1: all parallel, and the first mode's."""
        values, modes = np.linalg.eigh(self.matrix)
        squares = np.sum(modes[:, values > THRESHOLD] ** 2, 1)
        if self.flip > THRESHOLD:
            squares += self.flipped**2 / np.sum(self.flipped**2)
        sizes, first = np.sqrt(squares / squares.max()), modes[:, -1]
        is_opposed = first / first[abs(first).argmax()] < -TAKES_PART
        has_opposed = values[-1] > THRESHOLD and is_opposed.any()
        if (
            not has_opposed
            or max(self.flip, sizes @ self.matrix @ sizes / sum(sizes**2)) > THRESHOLD
        ):
            yield sizes
        if has_opposed:
            yield np.where(is_opposed, -sizes, sizes)


@pytree
class Stoner:
    """The atoms' valence orbitals, and what each gains from a moment.

    Arrays are `(atoms, orbitals)`, padded with orbitals that are zero.
    """

    radials: Any  # (shells, `WAVE_NUMBERS`), of which the first is zero.
    shells: Any
    harmonics: Any
    exchange: Any  # I
    hubbard: Any  # A flip also regains the U that is part of the gap.
    single_point_blur: Any
    mesh_blur: Any  # One number, and so is the next.
    thermal_blur: Any
    trial_moments: Any  # (atoms,)
    highest: int = static()  # Angular momentum.

    def products(self, energy: Any, temperature: Any, result: Any) -> Products:
        """Return both products for a solution of the energy."""
        X, f, levels, mu = (
            result.orbitals,
            result.occupations,
            result.solver_levels,
            result.fermi_level,
        )
        if energy.exchange is not None:
            # A flip regains the part of the gap that exact exchange opens, so leave that part out.
            shifts, partial = energy.semilocal_levels(X, f) - levels, abs(f * (1 - f)) + TINY
            levels, mu = levels + shifts, mu + (partial * shifts).sum() / partial.sum()
        arrays = X, f, levels, mu, temperature
        inputs = self, energy.basis, energy.symmetry, energy.cell, energy.positions
        if numpy_for(result.orbitals) is np and not is_traced((inputs, arrays)):
            return Stoner._products(np, *jax.tree.map(np.asarray, (inputs, arrays)))
        found = _compiled_products(inputs, arrays)
        return found if is_traced(found) else jax.device_get(found)

    @staticmethod
    def _products(xp: Any, inputs: Any, arrays: Any) -> Products:
        (stoner, basis, group, cell, positions), (X, f, levels, mu, temperature) = inputs, arrays
        levels, f = levels - _middle(xp, f, levels, mu), f.clip(0, 1)
        if xp is np:
            near = np.flatnonzero(abs(levels).min(0) <= max(FAR, abs(levels).min()))
            X, f, levels = (part[..., near[0] : near[-1] + 1] for part in (X, f, levels))
        step = max(CHUNK // (X.shape[1] * stoner.shells.size), 1) if xp is np else len(X)
        q, chunks = basis.wave_vectors(cell), [slice(k, k + step) for k in range(0, len(X), step)]
        X, components = basis.by_wave(X), basis.spin.components
        P = xp.concatenate(
            [stoner._projections(xp, q[k], basis.used[k], positions, X[k]) for k in chunks]
        )
        # A spinor is half of an orbital with two spins, and couples through σ_z.
        P = P.reshape(*P.shape[:3], components, -1)
        shares, weights = basis.shares[:, None] / components, xp.sum(abs(P) ** 2, 3)
        blur = stoner._blur(xp, shares, levels, weights, temperature)
        couplings = xp.sqrt(stoner.exchange)[..., None] * np.array([1, -1])[:components]
        P = P.reshape(*P.shape[:2], -1, P.shape[-1])
        on_atoms = (P.conj() * couplings.reshape(len(positions), -1, 1)).mT @ P
        on_atoms *= xp.sqrt(shares[..., None] * _response(xp, levels, blur))[:, None]
        pairs = on_atoms.swapaxes(0, 1).reshape(len(positions), -1)
        matrix = (pairs @ pairs.conj().T).real
        gains = xp.einsum("kaon,ao->kna", weights, xp.sqrt(stoner.exchange + stoner.hubbard))
        costs, flipped = _flips(xp, shares, f, levels, gains, blur)
        if group is not None:
            matrix = matrix[group.images[:, :, None], group.images[:, None]].mean(0)
            flipped = group.scalars(flipped)
        ratios = xp.sum(flipped**2, 0) / (4 * costs)
        return Products(matrix, ratios.max(), flipped[:, ratios.argmax()])

    def _projections(self, xp: Any, q: Any, used: Any, positions: Any, X: Any) -> Any:
        """Return ⟨orbital|X⟩ after Löwdin's orthogonalisation, `(k, atoms, orbitals, n)`."""
        lengths = xp.linalg.norm(q, axis=-1)
        radials = xp.stack(
            [xp.interp(lengths, WAVE_NUMBERS, own) * used for own in self.radials], -1
        )
        shapes = radials[..., self.shells] * solid_harmonics(q, self.highest)[..., self.harmonics]
        angles = (q @ positions.T)[..., None]
        if xp.iscomplexobj(X):
            orbitals = shapes * xp.exp(-1j * angles)
        else:  # The rows are cos + sin, and an odd orbital's transform is imaginary.
            cos, sin = xp.cos(angles), xp.sin(angles)
            is_odd = xp.floor(xp.sqrt(self.harmonics + 0.5)) % 2 == 1
            orbitals = shapes * xp.where(is_odd, cos - sin, cos + sin)
        orbitals = orbitals.reshape(*X.shape[:2], -1)
        bras = orbitals.conj().mT
        squares, V = xp.linalg.eigh(bras @ orbitals)
        roots = xp.sqrt(squares + RIDGE * squares[:, -1:])[:, None]
        return (V / roots @ (V.conj().mT @ (bras @ X))).reshape(len(X), *self.shells.shape, -1)

    def _blur(self, xp: Any, shares: Any, levels: Any, weights: Any, temperature: Any) -> Any:
        distances = abs(levels) / NEAR
        near = shares * xp.exp(distances.min() - distances)
        if len(levels) > 1:
            zone = shares / shares.sum()
            deviations = xp.sqrt(xp.sum(zone * (levels - xp.sum(zone * levels, 0)) ** 2, 0))
            width = xp.sum(near * deviations) / near.sum()
        else:  # States that keep to a few of the atoms do not disperse.
            on_orbitals = xp.einsum("kaon,kn->ao", weights, near)
            on_atoms = on_orbitals.sum(1)
            spread = on_atoms.sum() ** 2 / (len(on_atoms) * xp.sum(on_atoms**2))
            width = spread**2 * xp.sum(on_orbitals * self.single_point_blur) / on_atoms.sum()
        return xp.hypot(self.mesh_blur * width, self.thermal_blur * temperature) + LEAST_BLUR


@program()
def _compiled_products(inputs: Any, arrays: Any) -> Products:
    return Stoner._products(jnp, inputs, arrays)


def make_stoner(model: Model, cutoff: float, mesh: KPoints) -> Stoner:
    structure, radials, rows, moments = model.structure, [0 * WAVE_NUMBERS], [], []
    # Exact exchange favours moments: Hartree-Fock's H₂ polarises at about twice the gap of PBE's.
    strength = EXCHANGE * (1 + (known_value((model.functional.exact or (0,))[0]) or 0))
    for species in model.species:
        own = trial_orbitals(species.potential, cutoff)
        (shell, harmonic), orbitals = by_column(own.momenta), 2 * np.array(own.momenta) + 1
        ell, exchange = np.array(own.momenta)[shell], strength / (orbitals * own.mean_radii)
        U = ((species.hubbard and known_value(species.hubbard.U)) or 0) * (ell >= D_SHELL)
        rows.append([len(radials) + shell, harmonic, exchange[shell], U, np.take(BAND_WIDTHS, ell)])
        radials += list(rooted_orbitals(species.potential, cutoff))
        moments.append(np.minimum(own.electrons, 2 * orbitals - own.electrons).sum())
    width = max(len(row[0]) for row in rows)
    table = np.array([np.pad(row, ((0, 0), (0, width - len(row[0])))) for row in rows])
    shells, harmonics, exchange, hubbard, widths = table[structure.species].swapaxes(0, 1)
    count, disperses = len(structure.species), (structure.extent().vacuum <= 0).any()
    return Stoner(
        np.array(radials),
        shells.astype(int),
        harmonics.astype(int),
        exchange,
        hubbard.clip(0),
        disperses * widths * (count / structure.volume) ** (2 / 3) / count ** (1 / 3),
        np.float64(MESH_BLUR / (mesh.sizes.max() or len(mesh.points) ** (1 / 3))),
        np.float64(1 if model.electrons.smearing == "fermi-dirac" else 1 / STEEPER),
        np.maximum(HUND_SHARE * np.array(moments), LEAST_MOMENT)[structure.species],
        int(harmonics.max() ** 0.5),
    )


def _middle(xp: Any, f: Any, levels: Any, fermi_level: Any) -> Any:
    """Return the Fermi level, or the middle of a gap."""
    top = xp.where(f > 0.5, levels, levels.min()).max()
    bottom = xp.where(f > 0.5, levels.max(), levels).min()
    return xp.where(((f > WHOLE) & (f < 1 - WHOLE)).any(), fermi_level, (top + bottom) / 2)


def _response(xp: Any, levels: Any, blur: Any) -> Any:
    """Return the divided differences of the Fermi function, for each pair of levels."""
    x = levels / (2 * blur)
    steps, holes = x[:, :, None] - x[:, None], xp.tanh(x)
    is_same = abs(steps) < 1e-4
    slopes = (holes[:, :, None] - holes[:, None]) / xp.where(is_same, 1, steps)
    return abs(xp.where(is_same, 1 - holes[:, :, None] ** 2, slopes)) / (4 * blur)


def _flips(xp: Any, shares: Any, f: Any, levels: Any, gains: Any, blur: Any) -> tuple[Any, Any]:
    """Turn over 1, 2, 4, ... electrons a cell. Return each cost, and √I m as `(atoms, flips)`."""
    atoms = gains.shape[-1]
    counts, order = 2.0 ** np.arange(max(atoms.bit_length() - 1, 1)), xp.argsort(levels.ravel())
    full, empty = ((shares * own).ravel()[order] for own in (f, 1 - f))
    holes = xp.clip(counts[:, None] - (full.sum() - full.cumsum()), 0, full)
    electrons = xp.clip(counts[:, None] - (empty.cumsum() - empty), 0, empty)
    cost = abs((electrons - holes) @ levels.ravel()[order]) + 4 * blur * counts
    cost = xp.where(counts < xp.minimum(full.sum(), empty.sum()) + WHOLE, cost, np.inf)
    return cost, ((electrons + holes) @ gains.reshape(-1, atoms)[order]).T
