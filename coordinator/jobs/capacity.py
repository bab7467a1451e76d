"""`capacity solve`, `capacity fit` and `capacity build`."""

from pkgutil import resolve_name
from typing import Any

from coordinator.session import open_executor
from distroute.capacity.building.layers import build_layers
from distroute.capacity.building.trip_records import read_neighbours, read_trips, read_zones
from distroute.capacity.inverse.observations import read_free_entries, read_observations
from distroute.capacity.outputs import describe
from distroute.capacity.problem import Problem
from distroute.capacity.reading import find_routes, read_supply
from distroute.capacity.result import CapacityBuildResult, CapacityFitResult, CapacityResult
from distroute.capacity.settings import BuildSettings, CapacitySettings
from distroute.capacity.solvers.forward import solve
from distroute.io.network_reader import read_demand
from distroute.io.results import Result
from distroute.io.scenario import ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.progress import Progress, silent

_PAIRS_WORTH_RAY = 100_000
_SPARE_ENTRIES_WORTH_RAY = 80  # free entries beyond one a row: these need SLSQP in every pattern


def capacity_solve(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> CapacityResult:
    """The logit equilibrium under capacities that depend on the flows.

    The scenario needs `links` with `cost` and `capacity`, `demand`, and optionally `interactions`.

    Returns:
        A `CapacityResult`, with `link_flows` (capacities, multipliers) and `route_flows` (shares, delays).
        `converged` is false if the solver stalled.

    Raises:
        InputError: A file or setting is wrong, or the routes exceed `max_routes`.
        NoSolutionError: No flows fit. Its `details` hold the proof and a `feasible_rho`, if there is one.
    """
    source = open_scenario(scenario, config)
    options = load_settings(CapacitySettings, source.folder, config, settings)
    supply = read_supply(source, options)
    demand = read_demand(source, supply.network)
    with open_executor(workers, cluster, worthwhile=len(demand.volume) > _PAIRS_WORTH_RAY) as executor:
        routes = find_routes(source, supply, demand, options, executor, progress)
        problem = Problem(supply, demand, routes, options.alpha)
        figures = describe(problem, solve(problem, options, executor, progress))
    return CapacityResult(
        **figures,
        method=options.method,
        warnings=tuple(source.notes),
        settings=options,
        dialect=source.dialect,
        sources=(source.folder,),
        report=_render,
    )


def capacity_fit(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> CapacityFitResult:
    """Estimate the scenario's `free_entries` of the interaction matrix from its `observed_routes`.

    Returns:
        A `CapacityFitResult`, with the `estimates`, the whole matrix as `interactions`, and the errors of
        the flows that it reproduces. The status is `optimal` only if `objective` meets `lower_bound`.

    Raises:
        InputError: A file or setting is wrong.
        NoSolutionError: No entries within their bounds can carry the observed flows.
    """
    from distroute.capacity.inverse.fit import fit

    source = open_scenario(scenario, config)
    options = load_settings(CapacitySettings, source.folder, config, settings)
    supply = read_supply(source, options)
    free = read_free_entries(source.table("free_entries"), supply)
    spare = len(free.row) - len(set(free.row.tolist()))
    with open_executor(workers, cluster, worthwhile=spare >= _SPARE_ENTRIES_WORTH_RAY) as executor:
        seen = read_observations(source, supply, free, options, executor, progress)
        figures = fit(seen, options, source.notes, executor, progress)
    return CapacityFitResult(
        **figures,
        warnings=tuple(source.notes),
        dialect=source.dialect,
        settings=options,
        sources=(source.folder,),
        report=_render,
    )


def capacity_build(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> CapacityBuildResult:
    """Make a walk layer and a ride layer from `zones`, `neighbours` and `trip_records`, in this process.

    Returns:
        A `CapacityBuildResult`. Its `scenario`, or the folder that it is saved to, suits `capacity_solve`.

    Raises:
        InputError: A file or setting is wrong.
    """
    source = open_scenario(scenario, config)
    options = load_settings(BuildSettings, source.folder, config, settings)
    zones = read_zones(source)
    neighbours = read_neighbours(source, zones, options)
    progress("reading trips")
    return CapacityBuildResult(
        **build_layers(zones, neighbours, read_trips(source, zones, options), options),
        status="built",
        warnings=tuple(source.notes),
        settings=options,
        sources=(source.folder,),
        report=_render,
    )


def _render(result: Result) -> str:
    return resolve_name(f"distroute.report.capacity:render_{result.command.split()[1]}")(result)
