"""The consensus projection of link-admm: onto x = A'h for flows, and tau = A y for times.

Each half is one sparse, positive definite system over the links, factorised once a refresh. On a larger
network the factors would fill in, so only its most tightly coupled links are factorised, and conjugate
gradients do the rest. A large problem has no matrices at all: the groups multiply by their parts of them.
What conjugate gradients leave over returns in the next round's right side, so it vanishes as parties agree.
"""

import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, SuperLU, cg, splu

from distroute.arrays import Floats, Ints

MOST_FACTORISED = 1000  # links; a larger network factorises only its core
LEAST_CORE, MOST_CORE = 500, 3000  # links; between them, a tenth of the network
_WORTH_A_THREAD = 50_000  # entries
# Of a matrix-free projection: it stops at this share of its first residual, within these numbers of steps.
_SHARE_LEFT = 0.1
_LEAST_STEPS = 4
_MOST_STEPS = 60


def projected_by_products(
    product: Callable[[Floats], Floats], diagonal: Floats, right: Floats, guess: Floats
) -> Floats:
    """Conjugate gradients with a Jacobi preconditioner, on systems M x = right that share each `product`.

    All arrays have one system along their last axis.
    """

    def dot(first: Floats, second: Floats) -> Floats:
        return np.einsum("...i,...i->...", first, second)[..., None]

    def ratio(above: Floats, below: Floats) -> Floats:
        return np.divide(above, below, out=np.zeros_like(above), where=below > 0)

    solution = guess
    residual = right - product(solution)
    direction = residual / diagonal
    size = first_size = dot(residual, direction)
    for step in range(1, _MOST_STEPS + 1):
        if not np.isfinite(size).all():
            raise FloatingPointError("the projection's products have overflowed")
        # alpha = r'z / p'Mp; x += alpha p; r -= alpha Mp
        image = product(direction)
        length = ratio(size, dot(direction, image))
        solution = solution + length * direction
        residual = residual - length * image
        # z = r / diag(M); p = z + (r'z / the last r'z) p
        last_size = size
        size = dot(residual, residual / diagonal)
        if step >= _LEAST_STEPS and (size <= _SHARE_LEFT**2 * first_size).all():
            break
        direction = residual / diagonal + ratio(size, last_size) * direction
    return solution


def with_diagonal(upper: csr_array, diagonal: Floats) -> csr_array:
    """The groups' part of a matrix, with the RSUs'."""
    # An unused link, or a site group of no weight, takes part in no equation.
    return csr_array(upper + diags_array(np.where(upper.diagonal() + diagonal == 0, 1.0, diagonal)))


class Projection:
    """The two halves. Every worker waits for them, so large ones run side by side."""

    def __init__(self, flow_matrix: csr_array, time_matrix: csr_array, views: int):
        self._flows = _Views(flow_matrix, views)
        self._times = _Views(time_matrix, views)
        if flow_matrix.nnz < _WORTH_A_THREAD:
            self._thread = None
        else:
            self._thread = ThreadPoolExecutor(1)
            # SciPy frees SuperLU's memory only in the thread that allocated it.
            weakref.finalize(self, _release, self._thread, self._times).atexit = False

    def solve(self, excess: Floats, pull: Floats, price: Floats, time: Floats) -> tuple[Floats, Floats]:
        """The new prices and times, with a row for each view; the last ones are a first guess."""
        if self._thread is None:
            return self._flows.solve(excess, price), self._times.solve(pull, time)
        times = self._thread.submit(self._times.solve, pull, time)
        return self._flows.solve(excess, price), times.result()


def _release(thread: ThreadPoolExecutor, system: "_Views") -> None:
    with suppress(RuntimeError):  # the interpreter is shutting down
        thread.submit(vars(system).clear)
    thread.shutdown(wait=False)


class _Views:
    """The views share no cell, so each has its own system."""

    def __init__(self, upper: csr_array, views: int):
        size = upper.shape[0] // views
        cuts = [slice(view * size, (view + 1) * size) for view in range(views)]
        self._systems = [_System(upper[cut, cut] if views > 1 else upper) for cut in cuts]

    def solve(self, right: Floats, guess: Floats) -> Floats:
        return np.array(list(map(_System.solve, self._systems, right, guess)))


class _System:
    """Factorises on first use, in the thread that solves."""

    def __init__(self, upper: csr_array):
        self._upper = upper
        self._diagonal = upper.diagonal()

    @cached_property
    def _matrix(self) -> csr_array:
        return csr_array(self._upper.T + self._upper - diags_array(self._diagonal))

    @cached_property
    def _core(self) -> Ints:
        """The links that are most tightly coupled to others."""
        coupling = (self._matrix.power(2) @ (1 / self._diagonal)) / self._diagonal
        links = len(coupling)
        size = links if links <= MOST_FACTORISED else np.clip(links // 10, LEAST_CORE, MOST_CORE)
        return np.sort(np.argsort(-coupling, kind="stable")[:size])

    @cached_property
    def _factors(self) -> SuperLU:
        core = csc_array(self._matrix[self._core][:, self._core])
        if not (np.isfinite(core.data).all() and (self._diagonal > 0).all()):
            raise FloatingPointError("the projection's matrix has overflowed")
        try:
            return splu(
                core, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise FloatingPointError(str(error)) from None

    def solve(self, right: Floats, guess: Floats) -> Floats:
        if len(right) <= MOST_FACTORISED:
            return self._factors.solve(right)
        root = np.sqrt(self._diagonal)
        scaled = LinearOperator(self._matrix.shape, lambda v: self._matrix @ (v / root) / root, dtype=float)
        preconditioner = LinearOperator(
            self._matrix.shape, lambda v: self._precondition(v * root) * root, dtype=float
        )
        step, _ = cg(scaled, (right - self._matrix @ guess) / root, rtol=1e-3, maxiter=500, M=preconditioner)
        return guess + step / root

    def _precondition(self, right: Floats) -> Floats:
        solution = right / self._diagonal
        solution[self._core] = self._factors.solve(right[self._core])
        return solution
