import os
import signal
import time
from itertools import count, islice

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import distroute
from coordinator.session import open_executor, open_session
from distroute import ClusterError, InputError, NoSolutionError
from distroute.executor import IN_PROCESS


@pytest.fixture
def executor(ray_session):
    with open_executor(2, None, worthwhile=False) as opened:
        yield opened


def weigh(block, weights, shift):
    time.sleep(0.02 if block == 0 else 0)
    return block * weights.sum() + shift.sum()


def refuse(block):
    if block == 5:
        raise NoSolutionError("none here", "diverges", {"block": block})
    return block


def die_once(block, marker):
    if block == 2 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return block


def span(block):
    start = time.monotonic()
    time.sleep(0.03)
    return start, time.monotonic()


def threads(block):
    import numba
    import polars

    pools = {pool["num_threads"] for pool in threadpool_info()}
    return pools | {numba.config.NUMBA_NUM_THREADS, polars.thread_pool_size()}


def test_results_equal_those_in_process_however_blocks_are_batched(executor):
    weights, shift = np.linspace(0, 1, 50_000), np.ones(20_000)
    shared = executor.share(weights)
    for blocks in (range(1), range(37), range(37), range(0), range(300)):
        expected = list(IN_PROCESS.map(weigh, blocks, weights, shift))
        assert list(executor.map(weigh, blocks, shared, shift)) == expected


def test_blocks_are_drawn_only_as_needed(executor):
    blocks = count()
    assert list(islice(executor.map(abs, blocks), 3)) == [0, 1, 2]
    assert next(blocks) < 20


def test_many_abandoned_maps_leave_the_session_working(executor):
    for _ in range(100):
        assert list(islice(executor.map(abs, count()), 3)) == [0, 1, 2]


def test_our_errors_come_back_as_themselves_after_the_blocks_before(executor):
    for _ in range(2):  # the second time, blocks are batched
        seen = []
        with pytest.raises(NoSolutionError) as caught:
            seen.extend(executor.map(refuse, range(16)))
        assert type(caught.value) is NoSolutionError
        assert (str(caught.value), caught.value.status) == ("none here", "diverges")
        assert (caught.value.details, seen) == ({"block": 5}, [0, 1, 2, 3, 4])
    with pytest.raises(ZeroDivisionError):
        list(executor.map(divmod, [1], 0))


def test_a_killed_worker_loses_nothing(executor, tmp_path, capfd):
    assert list(executor.map(die_once, range(6), tmp_path / "died")) == list(range(6))
    assert (tmp_path / "died").exists()
    assert capfd.readouterr().out == ""


def test_workers_have_one_thread(executor):
    assert next(executor.map(threads, [0])) == {1}


def test_a_job_takes_only_its_share_of_a_session(ray_session):
    with open_session(1, None, worthwhile=False) as one:
        spans = sorted(one.executor.map(span, range(6)))
    assert one.workers == 1
    assert (np.diff(np.ravel(spans)) >= 0).all()
    for workers, worthwhile, slots in [(0, True, 0), (None, False, 0), (None, True, 2), (8, False, 2)]:
        with distroute.session(), open_session(workers, None, worthwhile=worthwhile) as opened:
            assert opened.workers == slots


def test_a_session_cannot_be_in_two_places(ray_session):
    with pytest.raises(ClusterError, match="inside another session"), distroute.session(cluster="localhost"):
        pass


@pytest.mark.parametrize(("workers", "cluster"), [(-1, None), (1.5, None), ("2", None), (0, "localhost")])
def test_bad_places(workers, cluster):
    with pytest.raises(InputError, match="workers"), distroute.session(workers, cluster):
        pass
