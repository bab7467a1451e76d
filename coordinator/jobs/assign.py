"""`assign`."""

from pkgutil import resolve_name
from typing import Any

import numpy as np

from coordinator.session import open_executor
from distroute.assignment.deterministic import solve_deterministic
from distroute.assignment.outputs import MAX_ZONE_SKIMS, describe, skim_table
from distroute.assignment.problem import Assignment
from distroute.assignment.reading import Study, read_study
from distroute.assignment.result import AssignmentResult
from distroute.assignment.route_sets import choose_class_routes, route_set_distance
from distroute.assignment.settings import AssignSettings
from distroute.assignment.stochastic import path_sizes, solve_stochastic
from distroute.executor import Executor
from distroute.io.scenario import Scenario, ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.progress import Progress, silent

# Origins times links: a search pass of this size takes about two seconds, and a run needs ten or more.
_SEARCH_WORTH_RAY = 50_000_000


def assign(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> AssignmentResult:
    """Load the demand onto the network: at user equilibrium, the system optimum or logit equilibrium."""
    source = open_scenario(scenario, config)
    options = load_settings(AssignSettings, source.folder, config, settings)
    study = read_study(source, options)
    problem, warnings = study.problem, list(study.warnings)
    all_zones = options.skims == "zones"
    if all_zones and len(study.zones) ** 2 * len(problem.classes) > MAX_ZONE_SKIMS:
        all_zones = False
        warnings.append(f"there are {len(study.zones):,} zones, so only the pairs with demand were skimmed")

    origins = sum(len(np.unique(users.demand.origin)) for users in problem.classes)
    worthwhile = origins * problem.network.link_count > _SEARCH_WORTH_RAY
    distance = skims = None
    with open_executor(workers, cluster, worthwhile=worthwhile) as executor:
        solution = _solve(source, study, options, executor, progress)
        if options.uses_route_set:
            distance = route_set_distance(problem, solution.routes, solution.flow, executor, progress)
            warnings.extend(distance.warnings)
        if options.skims != "none":
            progress("skimming")
            skims = skim_table(study, solution.flow, all_zones, executor)
        figures = describe(study, solution)
    return AssignmentResult(
        **figures,
        model=options.model,
        target_gap=options.target_gap,
        route_set_gap=distance.gap if distance else None,
        route_set=distance,
        skims=skims,
        warnings=(*source.notes, *warnings),
        settings=options,
        sources=(source.folder,),
        report=_render,
    )


def _solve(
    source: Scenario, study: Study, options: AssignSettings, executor: Executor, progress: Progress
) -> Assignment:
    problem, routes = study.problem, None
    run: dict[str, Any] = {"executor": executor, "progress": progress}
    run |= {"gap": options.target_gap, "max_iterations": options.max_iterations}
    if options.uses_route_set:
        routes = choose_class_routes(
            source, problem, options.routes, options.route_method, executor, progress
        )
    if routes is None or options.model != "sue":
        return solve_deterministic(problem, optimum=options.model == "so", routes=routes, **run)
    if options.path_size:
        length = study.length if study.length is not None and study.length.any() else problem.costs.time(0.0)
        run["correction"] = options.path_size * np.log(path_sizes(routes, length))
    return solve_stochastic(problem, routes, options.theta, method=options.method, **run)


def _render(result: AssignmentResult) -> str:
    return resolve_name("distroute.report.assignment:render")(result)
