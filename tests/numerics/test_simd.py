import numpy as np
from numba import njit

from distroute.numerics.simd import exp_nonpositive, load, log_at_least_one, store


def test_the_exponential_and_logarithm_are_accurate():
    @njit
    def apply(x, y):
        for row in range(len(x)):
            store(x, row, exp_nonpositive(load(x, row)))
            store(y, row, log_at_least_one(load(y, row)))

    x, y = -np.geomspace(1e-12, 699, 8000).reshape(-1, 8), 1 + np.geomspace(1e-12, 1e6, 8000).reshape(-1, 8)
    exponentials, logarithms = x.copy(), y.copy()
    apply(exponentials, logarithms)
    np.testing.assert_allclose(exponentials, np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(logarithms, np.log(y), rtol=1e-15)
