"""`compare`."""

from pkgutil import resolve_name
from typing import Any

from coordinator.jobs.negotiate import negotiate
from coordinator.session import lazy_session, open_executor
from distroute.assignment.route_sets import route_set_distance
from distroute.io.scenario import ScenarioLike
from distroute.io.settings import ConfigPath
from distroute.negotiation.audit import Offers
from distroute.negotiation.comparison import compare_policies, pooled
from distroute.negotiation.comparison_result import ComparisonResult, describe
from distroute.progress import Progress, silent


def compare(
    scenario: ScenarioLike,
    *,
    config: ConfigPath = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> ComparisonResult:
    """Doing nothing, marginal-cost tolls, incentives and the optimum, on the same users and routes.

    It takes the arguments of `negotiate`, whose own result it keeps as `negotiation`.
    """
    with lazy_session(workers, cluster):
        deal = negotiate(
            scenario, config=config, workers=workers, cluster=cluster, progress=progress, **settings
        )
        offers = Offers(*(deal.offers[name].to_numpy(writable=True) for name in ("preference", "incentive")))
        with open_executor(workers, cluster, worthwhile=False) as executor:
            comparison = compare_policies(deal.problem, offers, progress)
            flow = comparison.outcomes["nothing"].state.link_flow
            distance = route_set_distance(pooled(deal.problem), deal.problem.routes, flow, executor, progress)
    # The negotiation has judged the route set too, at its own flows.
    judged = any("route set" in warning for warning in deal.warnings)
    return ComparisonResult(
        **describe(comparison),
        status="stalled" if deal.converged and comparison.failures else deal.status,
        converged=deal.converged and not comparison.failures,
        warnings=(*deal.warnings, *comparison.failures, *(() if judged else distance.warnings)),
        route_set_gap=distance.gap,
        route_set=distance,
        negotiation=deal,
        settings=deal.settings,
        sources=deal.sources,
        report=_render,
    )


def _render(result: ComparisonResult) -> str:
    return resolve_name("distroute.report.comparison:render")(result)
