"""Choose the long waves: whole shells, the longest first, while they cost little beside a step."""

import numpy as np

from edft_jax.systems.crystal.curvature.long_waves import VOXELS_PER_WAVE
from edft_jax.systems.crystal.model.lattice import SHELL_DECIMALS, lattice_points, reach, reciprocal
from edft_jax.systems.crystal.model.structure import Structure
from edft_jax.systems.crystal.symmetry.group import Symmetry

# Per bohr. A metal's stiffness is 1 + 4π DOS / q², which is about 3 at the first wave number for
# simple metals, and at the second for those with an open d or f shell.
STIFF_WAVE, SHORTEST_WAVE = 0.7, 1.25
# In hartree. Charge in a d or f shell is so compact that this much of its repulsion lies in shorter
# waves than those. The chosen ones stand in for them, in equal shares.
SHORT_WAVES_U = 0.35
# The modes' matrices, and the fewest voxels', may hold this many times the numbers in X.
MODE_COPIES, VOXEL_COPIES = 1.5, 3
# So many waves, and their voxels, are always affordable: those next to the origin.
FEW_WAVES = 26
# More are worth it only in a long cell: this many for each multiple of the least wave number.
WAVES_PER_MULTIPLE = 4
# No cell that fits in memory could afford a higher Miller index.
HIGHEST_INDEX = 100
# A slab's height is fitted by waves out to this many bohr past its atoms, at so many points.
SURFACE, FIT_POINTS, RIDGE = 4.0, 200, 0.1


def choose_modes(
    structure: Structure, symmetry: Symmetry | None, rows_per_band: float, has_open_shell: bool
) -> np.ndarray:
    """Return `LongWaves.amplitudes`, scaled so that their repulsion is ½ Σ ρₐ²."""
    q, lengths = _affordable(structure.cell, rows_per_band)
    if not len(q) or lengths[0] > (SHORTEST_WAVE if has_open_shell else STIFF_WAVE):
        return np.zeros((0, 1, 1, 1), complex)
    # The rows are √2 cos q·r and √2 sin q·r, for one of each pair ±q.
    half = np.eye(len(q))[[tuple(wave) > (0, 0, 0) for wave in q]]
    mirrored = half @ (q[:, None] == -q).all(2)
    modes = np.concatenate([half + mirrored, -1j * (half - mirrored)]) / np.sqrt(2)
    if symmetry is not None:
        shares, vectors = np.linalg.eigh(
            (modes @ _average(q, structure, symmetry) @ modes.conj().T).real
        )
        modes = vectors[:, shares > 0.5].T @ modes
    highest = abs(q).max(0) * bool(len(modes))
    amplitudes = np.zeros((len(modes), *(2 * highest + 1)), complex)
    if len(modes):
        local = has_open_shell * SHORT_WAVES_U / max(len(q), len(structure.positions))
        kernel = 4 * np.pi / (structure.volume * lengths**2) + local
        amplitudes[:, *(q + highest).T] = modes * np.sqrt(kernel)
    return np.concatenate([amplitudes, _dipole_mode(structure, symmetry, highest)])


def _dipole_mode(
    structure: Structure, symmetry: Symmetry | None, highest: np.ndarray
) -> np.ndarray:
    """Without its images' field, a slab's dipole P costs 2π P² / Ω more than its waves do.

    P is measured from the upper face. A counter-electrode there then draws new charge to its side.
    """
    boundaries, mode = structure.boundaries, np.zeros((1, *(2 * highest + 1)), complex)
    axes, sawtooth, esm = boundaries.open_axes, boundaries.sawtooth, boundaries.esm
    axes = (sawtooth.axis,) if sawtooth and sawtooth.cancels_dipole else axes
    if len(axes) != 1 or not highest[axis := axes[0]] or (esm and esm.kind == "bc2"):
        return mode[:0]
    normal = reciprocal(structure.cell)[axis]
    if symmetry is not None and (normal @ symmetry.rotations @ normal < 0).any():
        return mode[:0]
    found = boundaries.extent(structure.cell, structure.positions, structure.radii)
    height, scaled = found.heights[axis], found.scaled[:, axis]
    z = np.linspace(scaled.min() - SURFACE / height, scaled.max() + SURFACE / height, FIT_POINTS)
    waves = np.exp(2j * np.pi * np.outer(z, range(-highest[axis], highest[axis] + 1)))
    fit = np.linalg.solve(
        waves.T.conj() @ waves + RIDGE * np.eye(waves.shape[1]), waves.T.conj() @ (z - z.mean())
    )
    fit[highest[axis]] += z.mean() - found.faces[axis] - 1
    line = [slice(None) if other == axis else highest[other] for other in range(3)]
    mode[0, *line] = fit * height * np.sqrt(4 * np.pi / structure.volume)
    return mode


def _affordable(cell: np.ndarray, rows_per_band: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the Miller indices and wave numbers, ascending."""
    q = lattice_points(np.minimum(reach(cell, SHORTEST_WAVE), HIGHEST_INDEX))
    lengths = np.linalg.norm(q @ reciprocal(cell), axis=1).round(SHELL_DECIMALS // 2)
    order = np.argsort(lengths, kind="stable")[1:]
    q, lengths = q[order], lengths[order]
    counts = np.arange(1, len(q) + 1)
    voxels = np.maximum(VOXELS_PER_WAVE * np.maximum.accumulate(abs(q)), 1).prod(1)
    fits = counts <= max(MODE_COPIES * rows_per_band, FEW_WAVES)
    fits &= voxels <= max(VOXEL_COPIES * rows_per_band, FEW_WAVES + 1)
    fits |= lengths < STIFF_WAVE  # These are needed at any cost.
    fits &= counts <= FEW_WAVES + WAVES_PER_MULTIPLE * lengths / lengths[:1]
    chosen = lengths < lengths[~fits].min(initial=SHORTEST_WAVE)
    return q[chosen], lengths[chosen]


def _average(q: np.ndarray, structure: Structure, symmetry: Symmetry) -> np.ndarray:
    """Return the space group's average of each wave exp(i q·r), as a row over the waves."""
    G, positions = q @ reciprocal(structure.cell), structure.positions
    kept = abs(np.exp(1j * G @ positions.T) @ symmetry.translates[0]) > 0.5
    total = np.zeros((len(q), len(q)), complex)
    for rotation, image in zip(symmetry.rotations, symmetry.images[:, 0], strict=True):
        turned = np.rint(G @ rotation.T @ structure.cell.T / (2 * np.pi))
        phases = np.exp(1j * G @ (positions[image] - positions[0] @ rotation))
        total += (kept * phases)[:, None] * (turned[:, None] == q).all(2)
    return total / len(symmetry.rotations)
