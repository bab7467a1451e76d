"""`assign`."""

from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

import numpy as np

from coordinator.session import open_executor
from distroute.assignment.class_access import with_links_of_classes
from distroute.assignment.fit import RouteTimes, measure_fit
from distroute.assignment.outputs import MAX_ZONE_SKIMS, describe, skim_table
from distroute.assignment.problem import Assignment, Problem
from distroute.assignment.reading import read_study
from distroute.assignment.result import AssignmentResult
from distroute.assignment.route_sets import route_set_distance
from distroute.assignment.settings import AssignSettings
from distroute.assignment.solve import solve
from distroute.assignment.solvers.stochastic import round_off_gap
from distroute.assignment.stated_weights import with_stated_weights
from distroute.io.observations import Observations, read_observations
from distroute.io.plausibility import overload_warnings
from distroute.io.provenance import provenance_of
from distroute.io.scenario import ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.network.route_loading import route_totals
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
    """Load the demand onto the network: at user equilibrium, the system optimum or logit equilibrium.

    Args:
        scenario: A folder, `tntp:NAME` or a `Scenario`, with links and demand.
        config: A TOML file that is read in place of the scenario's `scenario.toml`.
        workers: Ray workers on this machine; 0 stays in this process. By default Ray starts only for a
            large network.
        cluster: The address of a running Ray cluster.
        progress: Called with the name of each stage and its figures.
        **settings: Those of the `[assign]` table, over which they win: `model` (`ue`, `so` or `sue`), `gap`,
            `toll_weight`, `distance_weight`, `theta`, `routes`, `route_method`, `classes` and others.

    Returns:
        The figures, such as `objective`, `relative_gap` and `travel_time`, and the tables, such as
        `link_flows`, `route_flows` and `skims`. If the gap was missed, `converged` is false.

    Raises:
        InputError: A file or setting is wrong, or no route serves some demand.
        ClusterError: The cluster cannot be joined.
    """
    source = open_scenario(scenario, config)
    options = with_stated_weights(source, load_settings(AssignSettings, source.folder, config, settings))
    source = with_links_of_classes(source, options)
    study = read_study(source, options)
    problem, warnings = study.problem, list(study.warnings)
    # Only observed times need a unit; all else is in the network's own, whatever that is.
    observations = read_observations(source, problem.network)
    all_zones = options.skims == "zones"
    if all_zones and len(study.zones) ** 2 * len(problem.classes) > MAX_ZONE_SKIMS:
        all_zones = False
        warnings.append(f"there are {len(study.zones):,} zones, so only the pairs with demand were skimmed")

    origins = sum(len(np.unique(users.demand.origin)) for users in problem.classes)
    worthwhile = origins * problem.network.link_count > _SEARCH_WORTH_RAY
    distance, skims, target = None, None, options.target_gap
    with open_executor(workers, cluster, worthwhile=worthwhile) as executor:
        solution = solve(source, study, options, executor, progress)
        if options.model == "sue" and options.gap is None and solution.status == "stalled":
            floor = round_off_gap(problem, solution, options.theta)
            if solution.relative_gap <= floor:
                solution, target = replace(solution, status="converged"), floor
                warnings.append(
                    f"times are so long that round-off limits the gap to about {floor:.0e}; "
                    "check the units of capacity and demand"
                )
        if options.uses_route_set:
            distance = route_set_distance(problem, solution.routes, solution.flow, executor, progress)
            warnings.extend(distance.warnings)
        if options.skims != "none":
            progress("skimming")
            skims = skim_table(study, solution.flow, all_zones, executor)
        figures = describe(study, solution)
    warnings += overload_warnings(problem.network, problem.costs, solution.flow)
    fit, misfits = _fit(observations, problem, solution)
    warnings += misfits
    return AssignmentResult(
        **figures,
        **fit,
        model=options.model,
        target_gap=target,
        route_set_gap=distance.gap if distance else None,
        route_set=distance,
        skims=skims,
        costs=problem.costs,
        provenance=provenance_of(source),
        warnings=(*source.notes, *warnings),
        settings=options,
        dialect=source.dialect,
        sources=(source.folder,),
        report=_render,
    )


def _fit(
    observations: Observations, problem: Problem, solution: Assignment
) -> tuple[dict[str, Any], list[str]]:
    time = problem.costs.time(solution.flow)
    trips = RouteTimes(solution.routes, solution.route_flow, route_totals(solution.routes, time))
    return measure_fit(observations, solution.flow + problem.costs.background, time, trips)


def _render(result: AssignmentResult) -> str:
    return resolve_name("distroute.report.assignment:render")(result)
