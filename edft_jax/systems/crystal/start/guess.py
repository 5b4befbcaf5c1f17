"""The start: the lowest orbitals in the potential of overlapping atoms, filled by their levels.

One Rayleigh-Ritz step is enough, since the error of that potential outweighs what more would gain.
"""

import math
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from edft_jax.geometry.occupations import paper_start
from edft_jax.geometry.stiefel import dagger, eigh, inverse_root, overlap
from edft_jax.problem.occupations.filling import fill
from edft_jax.problem.padding import with_spare_orbitals
from edft_jax.problem.problem import Problem, begins_in_single_precision
from edft_jax.problem.start import Recipe, Start
from edft_jax.sharding.axes import ByWave, Split, WaveColumns
from edft_jax.sharding.mesh import ROWS
from edft_jax.support.arrays import numpy_for, resize, with_room
from edft_jax.support.pytree import pytree, replace, static
from edft_jax.support.rounding import single_precision, widened
from edft_jax.support.shapes import Shape
from edft_jax.systems.crystal.basis.band_count import holes
from edft_jax.systems.crystal.basis.centred import AtomCentred, centre
from edft_jax.systems.crystal.basis.density_waves import (
    grid_vectors,
    multiplicities,
    structure_factor,
    to_grid,
)
from edft_jax.systems.crystal.basis.plane_waves import Basis
from edft_jax.systems.crystal.basis.spinors import for_both_spins
from edft_jax.systems.crystal.curvature.preconditioner import PlaneWavePreconditioner
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.hamiltonian import Hamiltonian, hamiltonian_at
from edft_jax.systems.crystal.model.lattice import volume
from edft_jax.systems.crystal.model.model import Model
from edft_jax.systems.crystal.model.occupations import polarised, with_directions
from edft_jax.systems.crystal.model.spin import PAULI, charges
from edft_jax.systems.crystal.observables.observable import Observables
from edft_jax.systems.crystal.pseudopotentials.trial_orbitals import WAVE_NUMBERS, trial_orbitals

# Noise lets the solver find states of a symmetry that no trial function has.
NOISE = 0.02
# Keeps exchange and correlation smooth in a vacuum, in electrons per bohr³.
BACKGROUND = 1e-6
# The overlap of the trial functions is regularised by RIDGE. That gives their linearly dependent
# combinations a level of RIDGE_LEVEL times the highest kinetic energy.
RIDGE, RIDGE_LEVEL = 1e-10, 10
# In single precision the ridge must outweigh the rounding of H as well.
SINGLE_RIDGE = 1e-7
# Occupations this near to 0 or 1 are rounded. A hole in the semicore would make the first slope
# promise thousands of hartree.
NEARLY_WHOLE = 0.1


@pytree
class Guess(Recipe):
    """The parts of the start that do not depend on where the atoms are."""

    densities: Any  # (species, waves...): the transform of a free atom's density.
    amplitudes: Any  # (fields × species, atoms): each field's part of each atom's electrons.
    radials: WaveColumns  # (k, m, shells)
    columns: AtomCentred
    noise: Annotated[Any, Split((ROWS, None))]  # (m, trials)
    envelope: ByWave  # Its size at each k-point. Zero for padding.
    # The free atoms' density matrix, where that is to fill the start: `(2, columns)` for two spins,
    # and for spinors `(4, columns)`, by `PAULI`.
    filling: Any = None
    components: int = static(default=1)  # For spinors, each trial function comes with both spins.

    def padded(self, shape: tuple[int, ...]) -> "Guess":
        """The trial functions that this adds are zero."""
        k, rows = shape[-3], shape[-2] // self.components
        trials = _trials(len(self.columns), -(-shape[-1] // self.components))
        return replace(
            self,
            shape=shape,
            radials=with_room(self.radials, (k, rows, self.radials.shape[-1])),
            noise=resize(self.noise, (rows, trials)),
            envelope=with_room(self.envelope, (k, rows)),
        )

    def last_trials(self, count: int) -> Any:
        """Return this many plane waves with noise, as orbitals."""
        waves = self._plane_waves(-count)
        return waves if self.components == 1 else for_both_spins(waves)[..., -count:]

    def _plane_waves(self, first: int = 0) -> Any:
        """Return noise, with plane waves in the columns after the atoms', from this column on."""
        xp, (m, trials) = numpy_for(self.noise), self.noise.shape
        columns, noise = xp.arange(trials)[first:], self.noise[:, first:]
        is_own = (xp.arange(m)[:, None] + len(self.columns) == columns) & (noise != 0)
        return self.envelope[..., None] * noise + (is_own & (self.envelope[..., None] > 0))

    def compute_start(self, problem: Problem) -> Start:
        energy = problem.energy
        assert isinstance(energy, CrystalEnergy)
        energy = replace(
            energy, parts=tuple(filter(None, (own.for_start() for own in energy.parts)))
        )
        basis = energy.basis
        q = basis.wave_vectors(energy.cell)
        atomic = self.columns(self.radials, basis, q, energy.positions).whole()
        W = resize(atomic, self.noise.shape[1:]) + self._plane_waves()
        W = W if self.components == 1 else for_both_spins(W)
        W = W.astype(single_precision(W.dtype)) if begins_in_single_precision(problem) else W
        if energy.augmentation is not None:
            W = energy.augmentation.overlap.root(W)
        atoms = _overlapping_atoms(energy, self)
        # Only there: across a long cell, the least added charge would tilt the Hartree potential.
        n = charges(atoms.density)
        xc_density = atoms.density.at[: len(n)].set(jnp.maximum(n, 0) + BACKGROUND)
        start = _lowest_states(problem, hamiltonian_at(energy, atoms, xc_density), W)
        if any(part.steers_start for part in energy.parts):
            first = energy.observe(start.orbitals, jnp.asarray(start.occupations)).expectations
            own = {part.name: part.steered_expectation(first[part.name]) for part in energy.parts}
            steered = atoms._replace(expectations=own)
            return _lowest_states(problem, hamiltonian_at(energy, steered, xc_density), W)
        if self.filling is not None:
            return _filled_as_atoms(problem, start.orbitals, W, self.filling)
        return start


def make_guess(
    model: Model, basis: Basis, cutoff: float, shape: Shape, has_long_waves: bool
) -> Guess:
    """Take each element's atom, polarised by each site's moment and scaled to the electrons."""
    densities, momenta, held, orbitals, _ = zip(
        *(trial_orbitals(potential, cutoff) for potential in model.potentials), strict=True
    )
    structure, electrons, valence = model.structure, model.electrons, model.charges
    zeta = (structure.moments.T / valence).T
    if electrons.moment is not None:
        zeta += (electrons.moment - structure.moments.sum()) / valence.sum()
    shares = model.spin.shares(zeta) * (electrons.total / valence.sum())
    G2 = np.sum(grid_vectors(structure.cell, basis.grid) ** 2, 0)
    q = np.linalg.norm(basis.wave_vectors(structure.cell), axis=-1)
    radials = [np.interp(q, WAVE_NUMBERS, shell) for shells in orbitals for shell in shells]
    columns = centre(momenta, structure.species)
    mean = (np.concatenate(held) / (4 * np.concatenate(momenta) + 2))[columns.radial]

    # The lowest plane waves join the atomic orbitals, for the states between the atoms.
    components = model.spin.components
    m, trials = shape[-2] // components, _trials(len(columns), -(-shape[-1] // components))
    envelope = basis.used / (1 + q**2 / 2) ** 2
    envelope *= NOISE / np.linalg.norm(envelope, axis=1, keepdims=True)
    # The first step then fills the levels, and the long waves keep it from moving too much charge.
    fills_as_atoms = has_long_waves and _is_magnetic_compound(model)
    filling = with_directions if model.spin.has_spinors else polarised
    return Guess(
        shape,
        basis.dtype,
        np.array([np.interp(G2, WAVE_NUMBERS**2, density) for density in densities]),
        (shares[:, None] * structure.members).reshape(-1, len(zeta)),
        np.stack(radials, -1) / math.sqrt(structure.volume),
        columns,
        np.random.default_rng(0).uniform(-2, 2, (m, trials)),
        envelope,
        filling(mean, columns.atom, (zeta.T * valence).T) if fills_as_atoms else None,
        components,
    )


def _is_magnetic_compound(model: Model) -> bool:
    """With U, the levels choose the orbital order better than a spherical shell does."""
    is_compound = len(set(model.structure.elements)) > 1 and holes(model) > 0
    has_u, is_pinned = any(own.hubbard for own in model.species), model.electrons.is_pinned
    return model.spin.is_magnetic and is_compound and not (has_u or is_pinned)


def _trials(atomic: int, bands: int) -> int:
    """Take 1.5 plane waves a band, and at least two functions a band in all.

    With fewer, a simple metal's start lacks some empty states, which then take many steps to enter.
    """
    return max(atomic + 3 * bands // 2, 2 * bands)


def _lowest_states(problem: Problem, H: Hamiltonian, W: jax.Array) -> Start:
    """Rayleigh-Ritz in the trial functions W."""
    K, n = problem.preconditioner, problem.shape[-1]
    assert isinstance(K, PlaneWavePreconditioner)
    HW = H(jnp.broadcast_to(W, (*problem.weights.shape, *W.shape[1:])))
    ridge = (RIDGE if W.dtype == problem.dtype else SINGLE_RIDGE) * jnp.eye(W.shape[-1])
    top, Z = K.kinetic.max(), inverse_root(overlap(widened(W), widened(W)) + ridge)
    levels, C = eigh(Z @ (overlap(W, HW) + RIDGE_LEVEL * top * ridge) @ Z)
    levels = jnp.where(K.active_bands(n), levels[..., :n], top)
    f, _ = fill(problem, levels, jnp.asarray(K.width()), paper_start(problem))
    return Start(with_spare_orbitals(widened(W) @ (Z @ C[..., :n]), K.bands), f)


def _filled_as_atoms(problem: Problem, X: jax.Array, W: jax.Array, filling: Any) -> Start:
    """Return the natural orbitals of the free atoms' density matrix, within the span of X.

    Filled by their levels, the narrow bands of unlike atoms would trade whole shells of electrons,
    and lose their moments with them.
    """
    has_spinors, K = len(filling) == len(PAULI), problem.preconditioner
    atomic = widened(W[..., : (1 + has_spinors) * filling.shape[-1]])
    assert isinstance(K, PlaneWavePreconditioner)
    Z = inverse_root(overlap(atomic, atomic) + RIDGE * jnp.eye(atomic.shape[-1]))
    is_active = K.active_bands(X.shape[-1])
    P = overlap(X, atomic) @ Z * is_active[:, None]
    if has_spinors:
        F = P @ sum(jnp.kron(jnp.diag(own), PAULI[i]) for i, own in enumerate(filling)) @ dagger(P)
    else:
        F = P * filling[:, None, None] @ dagger(P)
    minus_f, V = eigh(jnp.diag(1.0 * ~is_active) - F)  # Spare orbitals stay last.
    f = jnp.where(abs(minus_f + 0.5) > 0.5 - NEARLY_WHOLE, minus_f < -0.5, -minus_f)
    return Start(with_spare_orbitals(X @ V, K.bands), f)


def _overlapping_atoms(energy: CrystalEnergy, guess: Guess) -> Observables:
    """Return the free atoms' density, and each term's expectation value for them."""
    grid = energy.basis.grid
    sites = structure_factor(guess.amplitudes, energy.cell, energy.positions, grid)
    spectra = jnp.sum(guess.densities * sites.reshape(-1, *guess.densities.shape), 1)
    density = to_grid(spectra * (multiplicities(grid) > 0), grid) / volume(energy.cell)
    zeros = energy.no_expectations()
    expectations = {part.name: part.free_expectation(zeros[part.name]) for part in energy.parts}
    augmented = energy.augmented
    shares = guess.amplitudes.reshape(len(density), len(guess.densities), -1).sum(1)
    occupancies = [] if augmented is None else augmented.free_occupancies(shares)
    return Observables(density, expectations, occupancies)
