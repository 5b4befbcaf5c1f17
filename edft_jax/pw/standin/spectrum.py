"""Levels at pw.x's k-points, with their occupations and the Fermi level."""

from typing import NamedTuple

import numpy as np

from edft_jax.files.pw import kpoints as card
from edft_jax.problem.occupations.fermi_level import fill_levels, occupation
from edft_jax.pw.occupations import (
    TETRAHEDRA,
    fixed_moment,
    given_occupations,
    occupations_kind,
    smearing_keywords,
)
from edft_jax.pw.report import LEAST_OCCUPATION
from edft_jax.pw.standin.listing import Listing
from edft_jax.support.arrays import resize
from edft_jax.support.rounding import TINY
from edft_jax.systems.crystal.basis.bloch import find_images
from edft_jax.systems.crystal.basis.tetrahedra import make_tetrahedra


class Spectrum(NamedTuple):
    levels: np.ndarray  # (spins, k, n)
    occupations: np.ndarray
    fermi_levels: np.ndarray  # One, or with a fixed moment one for each spin.
    edges: tuple[float, ...] = ()  # With no smearing: the highest full level, and any lowest empty.

    def band_energy(self, listing: Listing) -> float:
        return listing.spin.degeneracy * float(
            np.sum(listing.weights[:, None] * self.occupations * self.levels)
        )


def as_solved(listing: Listing, levels: np.ndarray, f: np.ndarray, mu: np.ndarray) -> Spectrum:
    """Take a solve's occupations. Where those are NaN, they follow from its Fermi level."""
    levels, f = (np.resize(own, (listing.spins, *own.shape[1:])) for own in (levels, f))
    f = np.where(np.isnan(f), _at_fermi_level(listing, levels, np.ravel(mu)), f)
    if smearing_keywords(listing.job.pw):
        return Spectrum(levels, f, np.ravel(mu))
    counted = listing.weights >= min(listing.weights.max(), TINY)  # As in pw.x.
    own, is_held = levels[:, counted], f[:, counted] > LEAST_OCCUPATION
    tops = np.where(is_held, own, own.min()).reshape(np.size(mu), -1).max(1)
    return Spectrum(levels, f, tops, (tops.max(), *np.sort(own[~is_held])[:1]))


def along_path(listing: Listing, levels: np.ndarray, mu: np.ndarray) -> Spectrum:
    """Keep the Fermi level that was saved."""
    if smearing_keywords(listing.job.pw):
        return Spectrum(levels, _at_fermi_level(listing, levels, mu), mu)
    return filled(listing, levels)._replace(fermi_levels=mu)


def filled(listing: Listing, levels: np.ndarray) -> Spectrum:
    """Find the Fermi level on these k-points."""
    pw, counts = listing.job.pw, _counts(listing)
    groups, smearing = levels.reshape(len(counts), -1, *levels.shape[1:]), smearing_keywords(pw)
    states = counts / listing.spin.degeneracy  # In bands of one spin, or of both.
    if not smearing:
        return as_solved(listing, levels, _fixed(listing, levels.shape), counts)
    if (kind := occupations_kind(pw)) in TETRAHEDRA:
        mesh = card.mesh(pw)
        assert mesh is not None
        points = (np.indices(mesh.sizes).reshape(3, -1).T + mesh.shift) / mesh.sizes
        images = find_images(
            listing.kpoints, listing.operations.of_crystal, points, listing.spin.k_signs
        )
        blocks = np.array([image.source for image in images if image])
        tetrahedra = make_tetrahedra(TETRAHEDRA[kind], listing.structure.cell, mesh.sizes, blocks)
        weights, mu = zip(*map(tetrahedra.fill, groups, states), strict=True)
        f = (
            np.reshape(weights, levels.shape)
            / np.where(listing.weights, listing.weights, 1)[:, None]
        )
        return Spectrum(levels, f, np.array(mu))
    rule = smearing["smearing"], smearing["temperature"]
    found = [
        fill_levels(own, listing.weights, n, *rule) for own, n in zip(groups, states, strict=True)
    ]
    return Spectrum(
        levels, np.reshape([f for f, _ in found], levels.shape), np.array([mu for _, mu in found])
    )


def _counts(listing: Listing) -> np.ndarray:
    electrons, moment = listing.job.electrons, fixed_moment(listing.job.pw)
    return (
        np.array([electrons]) if moment is None else (electrons + np.array([moment, -moment])) / 2
    )


def _fixed(listing: Listing, shape: tuple[int, ...]) -> np.ndarray:
    if occupations_kind(pw := listing.job.pw) == "from_input":
        f = resize(given_occupations(pw), shape[-1:])
    else:
        full = _counts(listing) * len(_counts(listing)) * listing.spin.components / 2
        f = (full[:, None] - np.arange(shape[-1])).clip(0, 1)
    return np.broadcast_to(f[:, None], shape)


def _at_fermi_level(listing: Listing, levels: np.ndarray, mu: np.ndarray) -> np.ndarray:
    if not (smearing := smearing_keywords(listing.job.pw)):
        return _fixed(listing, levels.shape)
    above = levels - np.resize(mu, len(levels))[:, None, None]
    if "temperature" not in smearing:
        return 1.0 * (above <= 0)
    return occupation(smearing["smearing"], above / smearing["temperature"])
