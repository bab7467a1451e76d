"""Joining a running cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from coordinator.cluster.driver import ONE_THREAD, connected


@contextmanager
def joined_cluster(address: str) -> Iterator[None]:
    variables = {"RAY_OVERRIDE_JOB_RUNTIME_ENV": "1"}
    with connected(address, None, None, variables, runtime_env={"env_vars": ONE_THREAD}):
        yield
