"""`multimodal`."""

from typing import Any

from coordinator.session import open_executor
from distroute.io.scenario import ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.multimodal.methods import solve
from distroute.multimodal.problem import Problem, System
from distroute.multimodal.reading import find_routes, read_system
from distroute.multimodal.result import MultimodalResult
from distroute.multimodal.settings import MultimodalSettings
from distroute.progress import Progress, silent


def multimodal(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> MultimodalResult:
    """Riders' logit choices among on-demand vehicles and fixed-time modes, and the empty vehicles they cause.

    The scenario needs `links` with `mode` and `free_flow_time`, and `demand`.

    Returns:
        A `MultimodalResult`, with `passenger_minutes`, `vehicles`, `mode_shares`, `link_flows` (empty flows,
        fares) and `route_flows`. `converged` is false if the method stalled or ran out of time.

    Raises:
        InputError: A file or setting is wrong, or the problem is too large for the method.
        NoSolutionError: Empty vehicles cannot return, the fleet is too small, or no shares obey the rule.
    """
    source = open_scenario(scenario, config)
    options = load_settings(MultimodalSettings, source.folder, config, settings)
    system = read_system(source, options)
    if (unit := source.time_unit()) != "minute":
        source.notes.append(f"the links' times are in {unit}s, but this model needs minutes")
    if unused := options.unused():
        source.notes.append(f"method {options.method} does not use {', '.join(unused)}")
    with open_executor(workers, cluster, worthwhile=_repays_ray(system, options)) as executor:
        problem = Problem(system, find_routes(source, system, options, executor, progress), options)
        figures = solve(problem, executor, progress)
    return MultimodalResult(
        **figures,
        warnings=tuple(source.notes),
        dialect=source.dialect,
        settings=options,
        sources=(source.folder,),
        report=_render,
    )


def _repays_ray(system: System, options: MultimodalSettings) -> bool:
    long_starts = options.method == "optimise" and options.starts > 1 and len(system.roads) >= 150
    return long_starts or len(system.demand.volume) > 100_000


def _render(result: MultimodalResult) -> str:
    from distroute.report.multimodal import render

    return render(result)
