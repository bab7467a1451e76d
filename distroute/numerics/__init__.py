"""Numerical tools that know nothing of networks: logit, compiled kernels, SIMD vectors, linear programs."""
