"""All that a Hamiltonian depends on, in a form that outlives a basis: `FrozenDensity`."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from edft_jax.problem.problem import LARGE_PROGRAM
from edft_jax.problem.start import State
from edft_jax.programs.program import program
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.hamiltonian import hamiltonian_at
from edft_jax.systems.crystal.model.bonds import Bond
from edft_jax.systems.crystal.model.spin import PAULI, Spin, charges, magnetization
from edft_jax.systems.crystal.observables.kinetic_density import KineticDensity
from edft_jax.systems.crystal.observables.observable import Observables
from edft_jax.systems.crystal.observables.occupation_matrices import OccupationMatrices
from edft_jax.systems.crystal.terms.inter_site import InterSite


@dataclass(frozen=True, eq=False)
class FrozenDensity:
    """Each array has the fields first. Matrices are between real harmonics, m = −l, …, l."""

    millers: np.ndarray  # In the reciprocal vectors of the atoms' cell.
    waves: np.ndarray  # n(r) = Σ waves exp(i G·r)
    occupancies: dict[int, np.ndarray]  # By ultrasoft or PAW atom.
    hubbard: dict[Bond, np.ndarray]  # Of one spin. A shell's own is under its bond to itself.
    tau: np.ndarray | None = None  # Its waves, for a meta-GGA.

    @classmethod
    def of(cls, energy: CrystalEnergy, observed: Observables, millers: np.ndarray) -> Self:
        """Take the density's part in these waves."""
        places, fits = _on_grid(energy, millers)
        fields = observed.density, observed.expectations.get(KineticDensity.name)
        waves, tau = jax.tree.map(
            lambda own: np.fft.fftn(own, axes=(1, 2, 3), norm="forward")[:, *places] * fits, fields
        )
        atoms, bonds = _sites(energy)
        hubbard = [n for name in bonds for n in observed.expectations[name]]
        keys = [own for groups in bonds.values() for own in groups]
        return cls(
            millers, waves, _by_key(atoms, observed.occupancies), _by_key(keys, hubbard), tau
        )

    @property
    def shells(self) -> dict[int, np.ndarray]:
        """By atom, its own Hubbard matrices."""
        return {
            i: n for (i, j, *cells), n in sorted(self.hubbard.items()) if i == j and not any(cells)
        }

    def electrons(self, volume: float) -> float:
        return volume * float(charges(self.waves)[:, ~self.millers.any(1)].real.sum())

    def with_spin(self, spin: Spin) -> Self:
        """Return it for another kind of spin. A collinear magnetization lies along z."""
        spins, has_spinors = spin.fields, spin.has_spinors
        occupancies = {atom: _with_spins(own, spins) for atom, own in self.occupancies.items()}
        hubbard = {bond: _of_one_spin(n, spins, has_spinors) for bond, n in self.hubbard.items()}
        tau = None if self.tau is None else _with_spins(self.tau, spins)
        return type(self)(self.millers, _with_spins(self.waves, spins), occupancies, hubbard, tau)

    def observed(self, energy: CrystalEnergy) -> Observables:
        """Return it as the terms read it. Each G needs its −G, and PAW its occupancies."""
        (places, fits), spins = _on_grid(energy, self.millers), energy.spin.fields
        own, (atoms, bonds) = self.with_spin(energy.spin), _sites(energy)

        def on_grid(values: np.ndarray) -> np.ndarray:
            waves = np.zeros((spins, *energy.basis.grid), complex)
            waves[:, *places[:, fits]] = values[:, fits]
            return np.fft.ifftn(waves, axes=(1, 2, 3), norm="forward").real

        expectations: dict[str, Any] = {
            name: [np.stack([own.hubbard[bond] for bond in group], 1) for group in groups]
            for name, groups in bonds.items()
        }
        species = energy.augmented.species if energy.augmented else ()
        occupancies = [
            np.stack(
                [own.occupancies.get(atom, np.zeros((spins, *kind.q.shape))) for atom in group], 1
            )
            for kind, group in zip(species, atoms, strict=True)
        ]
        if energy.part(KineticDensity.name):
            if own.tau is None:
                raise ValueError(
                    "the saved density has no kinetic energy density, which a meta-GGA needs"
                )
            expectations[KineticDensity.name] = on_grid(own.tau)
        return Observables(on_grid(own.waves), expectations, occupancies)


def observed_and_terms(
    energy: CrystalEnergy, X: Any, f: Any
) -> tuple[Observables, dict[str, Any], float]:
    """Return a state's observables, the terms of its energy, and ∫ n V_xc."""
    return jax.device_get(energy.run(_observed_and_terms, X, f))


def potentials_and_terms(
    energy: CrystalEnergy, observed: Observables
) -> tuple[Observables, dict[str, Any], float]:
    """Return the `Hamiltonian`'s potentials for given observables, and the same two."""
    return jax.device_get(_potentials_and_terms(energy, observed))


def _on_grid(energy: CrystalEnergy, millers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each wave's place on the grid, `(3, waves)`, and whether the grid holds it."""
    G, grid = np.rint(millers @ energy.layout.kpoints.change.T).astype(int), energy.basis.grid
    return (G % grid).T, (2 * abs(G) < grid).all(1)


def _sites(energy: CrystalEnergy) -> tuple[list[list[int]], dict[str, list[list[Bond]]]]:
    """List the atoms of each array of occupancies, and the bonds of each of Hubbard's."""
    species = energy.augmented.species if energy.augmented else ()
    bonds: dict[str, list[list[Bond]]] = {}
    if on_site := energy.part(OccupationMatrices.name):
        atoms = [shell.atoms.tolist() for shell in on_site.shells]
        bonds[on_site.name] = [[(atom, atom, 0, 0, 0) for atom in own] for own in atoms]
    if inter_site := energy.part(InterSite.name):
        bonds[inter_site.name] = [list(map(tuple, own.pairs.tolist())) for own in inter_site.bonds]
    return [kind.atoms.tolist() for kind in species], bonds


def _by_key(keys: list[list[Any]], arrays: Any) -> dict[Any, np.ndarray]:
    pairs = zip(keys, arrays, strict=True)
    return {key: array[:, place] for own, array in pairs for place, key in enumerate(own)}


def _with_spins(fields: np.ndarray, count: int) -> np.ndarray:
    if len(fields) == count:
        return fields
    n, m = charges(fields).sum(0), np.array(magnetization(fields), ndmin=fields.ndim)[-1]
    return np.array({1: [n], 2: [(n + m) / 2, (n - m) / 2], 4: [n, 0 * n, 0 * n, m]}[count])


def _of_one_spin(n: np.ndarray, fields: int, has_spinors: bool) -> np.ndarray:
    """Do that for Hubbard's matrices, of which spinors always have four."""
    if has_spinors and len(n) == len(PAULI):
        return n
    electrons = n.real * (1 if len(n) == 2 else 2)
    if has_spinors:
        return _with_spins(_with_spins(electrons, fields), len(PAULI)) / 2 + 0j
    return _with_spins(electrons, fields) * fields / 2


@program(large=LARGE_PROGRAM)
def _observed_and_terms(
    energy: CrystalEnergy, state: State
) -> tuple[Observables, dict[str, Array], Array]:
    energy = energy.tabulated()
    observed = energy.observe(state.orbitals, state.occupations)
    return observed, *_terms(energy, observed)


@program(large=LARGE_PROGRAM)
def _potentials_and_terms(
    energy: CrystalEnergy, observed: Observables
) -> tuple[Observables, dict[str, Array], Array]:
    energy = energy.tabulated()
    observed = observed._replace(expectations=energy.no_expectations() | observed.expectations)
    return hamiltonian_at(energy, observed).potentials, *_terms(energy, observed)


def _terms(energy: CrystalEnergy, observed: Observables) -> tuple[dict[str, Array], Array]:
    def xc(density: Array) -> tuple[Array, dict[str, Array]]:
        terms = energy.energies(observed._replace(density=density))
        return terms["xc"], terms

    _, slope, terms = jax.jvp(xc, (observed.density,), (observed.density,), has_aux=True)
    return terms, slope
