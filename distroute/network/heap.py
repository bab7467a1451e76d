"""A binary heap of nodes by key, in two arrays. A node may be in it more than once."""

from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats, Ints
from distroute.numerics.kernels import Index, inner


class Heap(NamedTuple):
    """The root is at position 1, so the children of position i are 2i and 2i + 1."""

    key: Floats
    node: Ints


def new_heap(capacity: int) -> Heap:
    return Heap(np.empty(capacity + 3), np.empty(capacity + 3, Index))


@inner
def push(heap: Heap, size: int, key: float, node: int) -> int:
    """Add a node to a heap of `size` entries, and return the new size."""
    at = Index(size + 1)
    while at > 1 and key < heap.key[Index(at >> 1)]:
        parent = Index(at >> 1)
        heap.key[at], heap.node[at] = heap.key[parent], heap.node[parent]
        at = parent
    heap.key[at], heap.node[at] = key, node
    return size + 1


@inner
def pop(heap: Heap, size: int) -> int:
    """Remove the root, and return the new size."""
    key, node = heap.key[size], heap.node[size]
    heap.key[size] = np.inf  # so that every left child has a sibling
    at, child = Index(1), Index(2)
    while child < size:
        child = Index(child + (heap.key[Index(child + 1)] < heap.key[child]))
        if key <= heap.key[child]:
            break
        heap.key[at], heap.node[at] = heap.key[child], heap.node[child]
        at, child = child, Index(2 * child)
    heap.key[at], heap.node[at] = key, node
    return size - 1
