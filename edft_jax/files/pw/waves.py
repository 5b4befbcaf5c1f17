"""The density's waves in pw.x's order.

Quantum ESPRESSO's programs pass over the Miller indices in a file, and assume their own order.
"""

import numpy as np

from edft_jax.support.shapes import Shape

# In (2π/alat)². Waves whose G² differ by less stay in the order of their indices.
SAME_SHELL = 1e-8


def ordered_waves(reciprocal: np.ndarray, most: float, grid: Shape, is_half: bool) -> np.ndarray:
    """Return the Miller indices with G² up to `most`, both in units of 2π/alat.

    A half has one of each G and −G.
    """
    reach = (np.array(grid) - 1) // 2
    millers = np.indices(2 * reach + 1, np.int32).reshape(3, -1).T - reach.astype(np.int32)
    millers = millers[is_half * (len(millers) // 2) :]
    squares = np.sum((millers @ reciprocal) ** 2, 1)
    millers, squares = millers[squares <= most], squares[squares <= most]
    order = np.argsort(squares)
    begins = np.diff(squares[order], prepend=-1) >= SAME_SHELL
    shells = np.cumsum(begins) - 1
    if (squares[order] - squares[order][begins][shells]).max() < SAME_SHELL:
        return millers[order[np.lexsort((order, shells))]]
    return millers[_heapsort(squares.tolist())]


def _heapsort(squares: list[float]) -> list[int]:
    """In a cell typed to eight digits, "the same shell" is not transitive.

    The order then depends on which pairs are compared, and so needs pw.x's kind of sort.
    """

    def precedes(a: int, b: int) -> bool:
        gap = squares[b] - squares[a]
        return a < b if -SAME_SHELL < gap < SAME_SHELL else gap > 0

    def sink(item: int, place: int, size: int) -> None:
        while (child := 2 * place + 1) < size:
            child += child + 1 < size and precedes(heap[child], heap[child + 1])
            if not precedes(item, heap[child]):
                break
            heap[place], place = heap[child], child
        heap[place] = item

    heap = list(range(len(squares)))
    for place in reversed(range(len(heap) // 2)):
        sink(heap[place], place, len(heap))
    for size in reversed(range(1, len(heap))):
        item, heap[size] = heap[size], heap[0]
        sink(item, 0, size)
    return heap
