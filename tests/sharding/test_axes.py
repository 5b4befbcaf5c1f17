import numpy as np

import edft_jax as edft
from edft_jax.sharding.axes import map_with_splits
from edft_jax.sharding.mesh import BLOCKS, ROWS, SPINS
from edft_jax.solve.loop import begin


def test_axes_are_declared_and_not_guessed_from_lengths_that_match():
    """Blocks, rows, orbitals and the history's ring all have length 4 here."""
    X = np.tile(np.eye(4), (4, 1, 1))
    problem = edft.Problem(lambda X, f: f.sum(), X, electrons=2)
    run = begin.lower(problem, edft.LBFGS(history=2), 4, False).out_info
    axes = map_with_splits(lambda leaf, split: split and split.axes(leaf.ndim), run)
    assert axes.orbitals == axes.point.orbitals == (BLOCKS, ROWS, None)
    assert axes.point.h == (BLOCKS, None, None)
    assert axes.log is None
    # With one block axis, the mesh's axis for spins has length 1.
    memory = axes.state.descent.memory.pairs
    assert memory == ((SPINS, BLOCKS, ROWS, None), (SPINS, BLOCKS, None, None), None)
