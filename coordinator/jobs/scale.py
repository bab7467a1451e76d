"""`distroute scale`."""

import time
from collections.abc import Sequence
from typing import Any

import polars as pl

from coordinator.jobs.negotiate import negotiate
from coordinator.memory import measured_usage
from coordinator.session import session
from distroute.errors import InputError
from distroute.io.scenario import ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.negotiation.scale_result import ScaleResult, measured_point
from distroute.negotiation.settings import NegotiateSettings
from distroute.progress import Progress, silent


def scale(
    scenario: ScenarioLike,
    *,
    users: Sequence[float] = (1e3, 1e4, 1e5),
    workers: Sequence[int] = (1, 2),
    config: ConfigPath = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> ScaleResult:
    """Negotiate at each number of users on each number of workers, and measure time, bytes and memory.

    Args:
        scenario: A folder, `tntp:NAME` or a `Scenario`. It needs demand, from which the users are sampled.
        users: The numbers of users.
        workers: The numbers of Ray workers; 0 stays in this process.
        config: A settings file, in place of the scenario's `scenario.toml`.
        cluster: `HOST:PORT` of a running cluster's head, or `auto`.
        progress: Called with each stage's name and figures.
        **settings: Those of `negotiate`, which hold in every run.

    Returns:
        A result whose `points` has a row for each run, with its rounds, wall and CPU seconds, bytes and
        peak memory.

    Raises:
        InputError: A file or setting is wrong, or the scenario lists its own users.
        ClusterError: Ray does not start, or the cluster cannot be joined or has too few CPUs.
    """
    source = open_scenario(scenario, config)
    if not (len(users) and len(workers)) or any(count < 0 or count % 1 for count in workers):
        raise InputError("give at least one number of users, and of workers; workers are whole and 0 or more")
    if source.optional("users") is not None:
        raise InputError(
            f"{source.name} lists its users, so their number is fixed; give a scenario with demand"
        )
    sizes = [load_settings(NegotiateSettings, source.folder, config, settings | {"users": n}) for n in users]
    counts = sorted({size.users for size in sizes if size.users})
    teams = sorted({int(count) for count in workers})
    points = []

    def run(count: int, worker_count: int, **changes: Any) -> Any:
        changes = settings | changes | {"users": count}
        return negotiate(
            source, config=config, workers=worker_count, cluster=cluster if worker_count else None, **changes
        )

    with session(teams[-1], cluster):
        progress("compiling")
        run(min(counts[0], 1000), 0, max_rounds=1)  # few, since these users stay in this process
        # Small runs come first, as a process keeps some of the memory that it has once used.
        for count in counts:
            for worker_count in teams:
                progress("measuring", users=count, workers=worker_count)
                with measured_usage() as usage:
                    begun = time.perf_counter()
                    result = run(count, worker_count)
                    seconds = time.perf_counter() - begun
                points.append(measured_point(result, worker_count, seconds, **vars(usage)))
                del result
    status = next((point["status"] for point in points if point["status"] != "converged"), "converged")
    return ScaleResult(
        status=status,
        converged=status == "converged",
        warnings=tuple(source.notes),
        runs=len(points),
        points=pl.DataFrame(points),
        settings=sizes[0].model_copy(update={"users": None}),
        dialect=source.dialect,
        sources=(source.folder,),
        report=_render,
    )


def _render(result: ScaleResult) -> str:
    from distroute.report.scale import render

    return render(result)
