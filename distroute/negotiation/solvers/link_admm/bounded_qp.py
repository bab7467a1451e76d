"""A tiny convex quadratic program with lower bounds, by the active-set method."""

from distroute.arrays import Flags, Floats
from distroute.numerics.kernels import inner, kernel


@kernel
def minimise_above(
    hessian: Floats, gradient: Floats, lower: Floats, x: Floats, free: Flags, work: Floats
) -> None:
    """Put into `x` the minimiser of gradient . x + x . hessian . x / 2 over x >= lower, where lower <= 0.

    `free` (n,) and `work` (n + 1, n) are scratch space, so that a loop over problems allocates nothing.
    """
    size = len(x)
    for i in range(size):
        x[i] = 0.0
        free[i] = lower[i] < 0 or gradient[i] < 0
    for _ in range(4 * size):
        _newton_step(hessian, gradient, x, free, work)
        length = 1.0
        blocking = -1
        for i in range(size):
            if free[i] and x[i] + length * work[size, i] < lower[i]:
                length = (lower[i] - x[i]) / work[size, i]
                blocking = i
        for i in range(size):
            x[i] += length * work[size, i]
        if blocking >= 0:
            x[blocking] = lower[blocking]
            free[blocking] = False
            continue
        steepest = 0.0
        released = -1
        for i in range(size):
            slope = 0.0 if free[i] else _slope(hessian, gradient, x, i)
            if slope < steepest:
                steepest = slope
                released = i
        if released < 0:
            return
        free[released] = True


@inner
def _slope(hessian: Floats, gradient: Floats, x: Floats, i: int) -> float:
    slope = gradient[i]
    for j in range(len(x)):
        slope += hessian[i, j] * x[j]
    return slope


@inner
def _newton_step(hessian: Floats, gradient: Floats, x: Floats, free: Flags, work: Floats) -> None:
    """Gaussian elimination over the free entries; the step lands in the last row of `work`."""
    size = len(x)
    for i in range(size):
        work[size, i] = -_slope(hessian, gradient, x, i) if free[i] else 0.0
        for j in range(i, size):
            work[i, j] = hessian[i, j] if free[i] and free[j] else 0.0
    for i in range(size):
        if free[i]:
            # Round-off can eat a pivot of a nearly singular matrix; the floor then only shortens the step.
            work[i, i] = 1.0 / max(work[i, i], 1e-13 * hessian[i, i])
            for j in range(i + 1, size):
                factor = work[i, j] * work[i, i]
                work[size, j] -= factor * work[size, i]
                for k in range(j, size):
                    work[j, k] -= factor * work[i, k]
    for i in range(size - 1, -1, -1):
        if free[i]:
            for j in range(i + 1, size):
                work[size, i] -= work[i, j] * work[size, j]
            work[size, i] *= work[i, i]
