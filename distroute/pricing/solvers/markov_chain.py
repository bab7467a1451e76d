"""Long-run values and the stationary distribution of one transition matrix."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, gmres

from distroute.arrays import Floats
from distroute.pricing.mdp.transitions.law import TransitionMatrix
from distroute.pricing.mdp.transitions.multinomial import MOST_DENSE_STATES

# In doubles, a chain that all but never leaves some states is singular. This much discount keeps it
# solvable, and still shows which states are the better ones to be caught in.
_EXTRA_DISCOUNT = 1e-13
_SETTLED = 1e-10  # the change of a distribution in a day
_LEAST_SHARE = 1e-6
_KRYLOV_NUMBERS = 12_000_000
_MOST_PRODUCTS = 400
MOST_FACTORED = 5000


def is_dense(chain: TransitionMatrix) -> bool:
    return isinstance(chain, np.ndarray) and len(chain) <= MOST_DENSE_STATES


def relative_values(
    chain: TransitionMatrix,
    cost: Floats,
    precision: float,
    start: Floats | None = None,
    discount: float = 1.0,
) -> Floats:
    """Solve h - discount P h + mean(h) = cost, to about `precision` in every state. The gain is mean(h)."""
    return _solve(chain, discount, cost, start, precision * len(cost) ** 0.25)


def stationary_distribution(chain: TransitionMatrix) -> Floats:
    """Solve pi = pi P with sum(pi) = 1."""
    size = chain.shape[0]
    mass = np.maximum(_solve(chain.T, 1.0, np.full(size, 1 / size), None, 1e-13 * size**0.25), 0.0)
    return mass / mass.sum()


def long_run_distribution(chain: TransitionMatrix, cost: Floats, values: Floats, gain: float) -> Floats:
    """The stationary distribution of a chain that lingers in some pattern too long for a direct solve.

    The days settle into one pattern from the state of least relative value, and into one from that of
    greatest. The long run is the mixture of the two whose average cost is the gain.
    """
    patterns = []
    for state in (values.argmin(), values.argmax()):
        start = np.zeros(len(cost))
        start[state] = 1.0
        mass, _ = _iterate(lambda x: x - chain.T @ x, np.zeros(len(cost)), start, _SETTLED)
        patterns.append(np.maximum(mass, 0.0) / np.maximum(mass, 0.0).sum())
    first, second = (float(mass @ cost) for mass in patterns)
    weight = float(np.clip((gain - first) / (second - first), 0, 1)) if first != second else 0.0
    # A share that only makes up for the error of the gain is no share.
    weight = round(weight) if min(weight, 1 - weight) < _LEAST_SHARE else weight
    return (1 - weight) * patterns[0] + weight * patterns[1]


def stationary_by_elimination(matrix: Floats) -> Floats | None:
    """Grassmann, Taksar and Heyman's method, which never subtracts and so keeps the rarest transitions.

    None if even those are too rare for doubles.
    """
    rates = matrix.copy()
    for last in range(len(rates) - 1, 0, -1):
        leaving = rates[last, :last].sum()
        if leaving < 1e-250:
            return None
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last] / leaving)
        rates[:last, last] /= leaving
    mass = np.ones(len(rates))
    for state in range(1, len(rates)):
        mass[state] = mass[:state] @ rates[:state, state]
        mass[: state + 1] /= mass[: state + 1].sum()
    return mass


def _solve(
    chain: TransitionMatrix, discount: float, right: Floats, start: Floats | None, residual: float
) -> Floats:
    size = len(right)
    if not is_dense(chain):
        found, solved = _iterate(lambda x: x - discount * (chain @ x) + x.mean(), right, start, residual)
        if solved or size > MOST_FACTORED or isinstance(chain, LinearOperator):
            return found
    system = (chain.toarray() if issparse(chain) else chain) * -(discount * (1 - _EXTRA_DISCOUNT)) + 1 / size
    system[np.diag_indices(size)] += 1
    return lu_solve(lu_factor(system, overwrite_a=True, check_finite=False), right, check_finite=False)


def _iterate(
    product: Callable[[Floats], Floats], right: Floats, start: Floats | None, residual: float
) -> tuple[Floats, bool]:
    """Restarted GMRES, given up as soon as a cycle fails to halve the residual."""
    size = len(right)
    system, cycle = LinearOperator((size, size), product, dtype=float), min(_KRYLOV_NUMBERS // size, 200)
    cycle, found = max(cycle, 15), np.zeros(size) if start is None else start
    remainder = right if start is None else right - product(found)
    norm = float(np.linalg.norm(remainder))
    for _ in range(_MOST_PRODUCTS // cycle):
        if norm <= residual:
            break
        step, unfinished = gmres(system, remainder, rtol=0.0, atol=residual, restart=cycle, maxiter=1)
        found = found + step
        if not unfinished:
            return found, True
        remainder, before = right - product(found), norm
        norm = float(np.linalg.norm(remainder))
        if norm > before / 2:
            break
    return found, norm <= residual
