"""A solution's states at any k-points: by symmetry from its own, or else by solving for them."""

from collections.abc import Iterator

import jax
import numpy as np

from edft_jax.result import Result
from edft_jax.support.arrays import resize
from edft_jax.systems.crystal.basis.bloch import Bloch, find_images
from edft_jax.systems.crystal.energy import CrystalEnergy
from edft_jax.systems.crystal.properties.bands import potentials_of
from edft_jax.systems.crystal.properties.eigenstates import eigenstates
from edft_jax.systems.crystal.properties.empty_levels import RESIDUAL, converged_states
from edft_jax.systems.crystal.properties.fields import pseudo_orbitals
from edft_jax.systems.crystal.start.more_bands import with_more_bands
from edft_jax.systems.crystal.start.transfer import operations


class UnfoldedStates:
    """This many bands, at points that are scaled by the atoms' cell.

    Attributes:
        levels: `(spins, k, count)`. Unless `exact`, the empty ones are upper bounds.
        occupations: Likewise; NaN at a point that the solution does not have.
    """

    def __init__(
        self, energy: CrystalEnergy, result: Result, kpoints: np.ndarray, count: int, exact: bool
    ) -> None:
        basis, change = jax.device_get((energy.basis, energy.layout.kpoints.change))
        self._energy, self._basis, self._to_given = energy, basis, np.linalg.inv(change)
        f, levels = np.asarray(result.occupations), np.asarray(result.solver_levels)
        if exact:
            levels, self._X = converged_states(energy, result, count)
        else:
            self._X = with_more_bands(basis, energy.cell, result.orbitals, count)[..., :count]
            levels = resize(levels, (count,), fill=levels.max())
        self._levels, f = map(energy.spin.by_channel, (levels, resize(f, (count,))))
        self._images = find_images(
            basis.kpoints, operations(energy), kpoints @ change.T, energy.spin.k_signs
        )
        sources = [0 if image is None else image.source for image in self._images]
        self.levels, self.occupations, self._others = self._levels[:, sources], f[:, sources], {}
        if absent := [index for index, image in enumerate(self._images) if image is None]:
            potentials = potentials_of(energy, result)
            found = eigenstates(
                energy, potentials, kpoints[absent], count, RESIDUAL, lambda _, own: own
            )
            self._others = dict(zip(absent, found, strict=True))
            self.levels[:, absent] = np.stack([own.levels for own in found], 1)
            self.occupations[:, absent] = np.nan

    def __iter__(self) -> Iterator[Bloch]:
        """Give each point's states in turn."""
        psi = pseudo_orbitals(self._energy, self._X, np.zeros(self._X.shape[-1]))
        psi = self._energy.spin.by_channel(psi)
        for index, image in enumerate(self._images):
            if image is None:
                yield self._others[index]
                continue
            block = image.source
            own = Bloch.of(self._basis, block, self._levels[:, block], psi[:, block])
            yield own.image(*image[1:]).in_cell(self._to_given)
