"""A norm-conserving pseudopotential on a radial mesh, as a UPF file gives it."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from edft_jax.files.gth import MAX_MOMENTUM
from edft_jax.files.upf import Orbital, UPFData, averaged_orbitals
from edft_jax.support.extras import require
from edft_jax.systems.crystal.pseudopotentials.atom import (
    Ion,
    bound_orbital,
    solve_atom,
    valence_shells,
)
from edft_jax.systems.crystal.pseudopotentials.interface import (
    D_SHELL,
    F_SHELL,
    Atom,
    Projectors,
    Pseudopotential,
    Radial,
    ShortRange,
)
from edft_jax.systems.crystal.pseudopotentials.radial import (
    Mesh,
    Spline,
    intervals_for,
    simpson_mesh,
    spline,
)
from edft_jax.systems.xc.meta import THOMAS_FERMI

# In bohr. Beyond this, as in pw.x, the local potential is −Z/r and the core density is zero.
REACH = 10.0
# ONCVPSP's potentials are built and tested with −Z/r from here on. Its files run further, with
# noise that would add 2% to copper's volume.
ONCVPSP_REACH = 5.995
# A tail whose r V(r) is this near to −Z holds nothing but the rounding of its digits.
NOISE = 1e-8
# The Coulomb tail is taken out as −Z erf(r) / r.
SCREENING_RADIUS = 0.5**0.5
# In bohr: the mean radius of a metal's outer s shell.
OUTER_SHELL = 2.8

_cached = functools.lru_cache(maxsize=128)


@dataclass(frozen=True, eq=False)
class Numerical(Pseudopotential):
    data: UPFData
    digest: str  # Of the file.
    recommended: dict[str, float]

    @property
    def fingerprint(self) -> str:
        return self.digest

    @property
    def has_spin_orbit(self) -> bool:
        return self.data.projector_js is not None

    @property
    def has_cut_tail(self) -> bool:
        """Whether the file's local potential differs from −Z/r where it is taken to be that."""
        r, local = self.data.r, self.data.local
        is_cut = (r > self._reach) & (r <= REACH)
        return local is not None and not np.allclose((r * local)[is_cut], -self.charge, 0, NOISE)

    @property
    def local_as_used(self) -> np.ndarray:
        """The file's local potential, with its tail cut."""
        r, local = self.data.r, self.data.local
        assert local is not None
        return np.where(r > self._reach, -self.charge / np.maximum(r, 1), local)

    @property
    def shells(self) -> tuple[float, ...]:
        if not self._has_orbitals:
            return valence_shells(
                require("ase.data").atomic_numbers[self.data.element], self.charge
            )
        momenta, held, _ = zip(*self._orbitals, strict=True)
        return tuple(np.bincount(momenta, held).tolist())

    @property
    def charge(self) -> float:
        return self.data.charge

    @property
    def functional(self) -> str:
        return self.data.functional

    @property
    def cutoffs(self) -> dict[str, float]:
        return self.recommended

    @functools.cached_property
    def empty_shells(self) -> tuple[Orbital, ...]:
        """Calcium's 3d is one, and lanthanum's 4f."""
        empty = [ell for ell in (D_SHELL, F_SHELL) if not any(self.shells[ell : ell + 1])]
        found = (self._lowest_orbital(ell) for ell in empty if ell in self._channels)
        return tuple(orbital for orbital in found if orbital is not None)

    def _lowest_orbital(self, ell: int) -> Orbital | None:
        listed = [orbital for orbital in self._orbitals if orbital.momentum == ell]
        if listed or self.is_augmented:
            return listed[0] if listed and self._has_orbitals else None
        return bound_orbital(ell, self.atom(), self.ion_at)

    @property
    def projector_momenta(self) -> list[int]:
        return sorted(projector.momentum for projector in self.data.projectors)

    def short_range(self, density_cutoff: float) -> Radial:
        rest = _local_rest(self, intervals_for(density_cutoff))
        return ShortRange(np.float64(self.charge), np.float64(SCREENING_RADIUS), rest)

    def projectors(self, cutoff: float) -> Projectors:
        return _projectors(self, intervals_for(cutoff))

    def core(self, density_cutoff: float) -> Radial | None:
        has_core = self.data.core is not None
        return _core(self, intervals_for(density_cutoff)) if has_core else None

    def core_tau(self, density_cutoff: float) -> Radial | None:
        has_core = self.data.core is not None
        return _core_tau(self, intervals_for(density_cutoff)) if has_core else None

    def atom(self, cutoff: float | None = None) -> Atom:
        return _atom(self, None if self._has_orbitals else cutoff)

    def ion_at(self, r: np.ndarray) -> Ion:
        """Return the pseudopotential at other radii."""
        data = self.data

        def at(values: np.ndarray) -> np.ndarray:
            return np.interp(r, data.r, values, right=0)

        local = -self.charge / r
        if data.local is not None:
            local = np.where(r < min(self._reach, data.r[-1]), at(data.local), local)
        channels = {ell: (np.array([*map(at, p)]), D) for ell, (p, D) in self._channels.items()}
        return Ion(local, channels, 0.0 if data.core is None else at(data.core))

    def _norm(self, ell: int, j: float, u: np.ndarray) -> float:
        return float(self._mesh.weights @ u**2)

    @functools.cached_property
    def _mesh(self) -> Mesh:
        return simpson_mesh(self.data.r, self.data.dr)

    @property
    def _reach(self) -> float:
        return ONCVPSP_REACH if self.data.by_oncvpsp else REACH

    @functools.cached_property
    def _bound(self) -> dict[int, Orbital]:
        """The file's bound orbitals, normalised. A negative occupation marks one that is not.

        Those of a fully relativistic file are then averaged over j.
        """
        orbitals, js = self.data.orbitals, self.data.orbital_js
        norms = [self._norm(ell, js[i] if js else 0, u) for i, (ell, _, u) in enumerate(orbitals)]
        unit = [
            Orbital(ell, held, u / math.sqrt(norm)) if norm > 0 else Orbital(ell, -1, u)
            for (ell, held, u), norm in zip(orbitals, norms, strict=True)
        ]
        found = dict(enumerate(unit)) if js is None else averaged_orbitals(unit, js)
        return {
            i: own
            for i, own in found.items()
            if own.occupation >= 0 and own.momentum <= MAX_MOMENTUM
        }

    @property
    def _js(self) -> np.ndarray:
        """Each projector's; 0 in a scalar file."""
        return np.array(self.data.projector_js or [0] * len(self.data.projectors), float)

    def _mean_over_j(self, matrix: np.ndarray) -> np.ndarray:
        """Return what is left of a matrix between projectors once spin is averaged over."""
        if not self.has_spin_orbit:
            return matrix
        momenta = np.array([projector.momentum for projector in self.data.projectors])
        return matrix * np.equal.outer(self._js, self._js) * (self._js + 0.5) / (2 * momenta + 1)

    @property
    def _orbitals(self) -> list[Orbital]:
        return list(self._bound.values())

    @property
    def orbital_labels(self) -> list[str]:
        return [self.data.orbital_labels[index] for index in self._bound if self._has_orbitals]

    @property
    def _has_orbitals(self) -> bool:
        return any(orbital.occupation for orbital in self._orbitals)

    @functools.cached_property
    def _channels(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        momenta = np.array([projector.momentum for projector in self.data.projectors])
        values = np.array([projector.values for projector in self.data.projectors])
        D = self._mean_over_j(self.data.D)
        return {
            ell: (values[momenta == ell], D[np.ix_(momenta == ell, momenta == ell)])
            for ell in np.unique(momenta).tolist()
        }


@_cached
def _local_rest(potential: Numerical, intervals: int) -> Spline:
    from scipy.special import erf

    r, local = potential.data.r, potential.data.local
    r_times_V = -potential.charge if local is None else r * local
    rest = r_times_V + potential.charge * erf(r / (2**0.5 * SCREENING_RADIUS))
    return spline(potential._mesh.within(potential._reach), [0], [rest], intervals)


@_cached
def _core(potential: Numerical, intervals: int) -> Spline:
    assert potential.data.core is not None
    core = potential.data.r * potential.data.core
    return spline(potential._mesh.within(REACH), [0], [core], intervals)


@_cached
def _core_tau(potential: Numerical, intervals: int) -> Spline:
    """The files have none. Thomas and Fermi's plus von Weizsäcker's is that of a gas with α = 1.

    Without the second, the whole τ could fall below that of a single orbital, which none can.
    """
    assert potential.data.core is not None
    r, n = potential.data.r, np.maximum(potential.data.core, 0)
    tau = THOMAS_FERMI * n ** (5 / 3) + np.gradient(np.sqrt(n), r) ** 2 / 2
    return spline(potential._mesh.within(REACH), [0], [r * tau], intervals)


@_cached
def _projectors(potential: Numerical, intervals: int) -> Projectors:
    strengths: list[float] = []
    functions: list[np.ndarray] = []
    projectors = potential.data.projectors
    channels = [
        (own.momentum, j) for own, j in zip(projectors, potential._js.tolist(), strict=True)
    ]
    for channel in sorted(set(channels)):
        own = [index for index, other in enumerate(channels) if other == channel]
        values, vectors = np.linalg.eigh(potential.data.D[np.ix_(own, own)])
        strengths.extend(values)
        functions.extend(vectors.T @ [projectors[index].values for index in own])
    momenta, js = potential.projector_momenta, [j for _, j in sorted(channels)]
    radials = spline(potential._mesh, momenta, functions, intervals)
    return Projectors(
        momenta, np.array(strengths), radials, js if potential.has_spin_orbit else None
    )


@_cached
def _atom(potential: Numerical, cutoff: float | None) -> Atom:
    """Take what the file has, and solve for the rest."""
    data, mesh = potential.data, potential._mesh
    atom = (
        Atom(
            mesh,
            np.sum([held * u**2 for _, held, u in potential._orbitals], 0),
            potential._orbitals,
        )
        if potential._has_orbitals
        else solve_atom(potential.shells, potential.ion_at, cutoff)
    )
    density = np.interp(atom.mesh.r, data.r, data.density, right=0)
    density = density if atom.mesh.weights @ density > 0 else atom.density
    # A file's atom may be an ion. What it lacks goes into an outer shell: spread over the semicore
    # too, one electron would raise the start's levels by half a hartree.
    outer = atom.mesh.r**4 * np.exp(-5 * atom.mesh.r / OUTER_SHELL)
    lacking = max(data.charge - atom.mesh.weights @ density, 0)
    density = density + lacking * outer / (atom.mesh.weights @ outer)
    return Atom(atom.mesh, density * data.charge / (atom.mesh.weights @ density), atom.orbitals)
