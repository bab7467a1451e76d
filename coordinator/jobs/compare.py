"""`compare`."""

from pkgutil import resolve_name
from typing import Any

from coordinator.jobs.negotiate import negotiate
from coordinator.rounds.what_if import deployed
from coordinator.session import lazy_session, open_session
from distroute.assignment.route_sets import route_set_distance
from distroute.errors import InputError
from distroute.io.scenario import ScenarioLike, open_scenario
from distroute.io.settings import ConfigPath, load_settings
from distroute.negotiation.comparison.policies import compare_policies, pooled, with_everyone
from distroute.negotiation.comparison.result import ComparisonResult, describe
from distroute.negotiation.comparison.tolls import Tolling
from distroute.negotiation.evaluation.audit import Offers
from distroute.negotiation.settings import NegotiateSettings
from distroute.progress import Progress, silent

_WARNING_SHARE = 0.1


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

    It takes the settings of `negotiate`, and runs that first. All four policies stand on its final route
    sets, and on its travellers: their logit scale, the routes' utility and the path size.

    Returns:
        The table `policies`, the main figures by policy, the tolls in `link_flows`, each user's gain in
        `user_outcomes`, and the negotiation's own result as `negotiation`.

    Raises:
        InputError: A file or setting is wrong, a pair with demand has no route, or `behaviour` is not logit.
    """
    scenario = open_scenario(scenario, config)
    if load_settings(NegotiateSettings, scenario.folder, config, settings).peak:
        raise InputError("compare has no tolls by time of day, and so no peak; give --no-peak")
    with lazy_session(workers, cluster):
        negotiated = negotiate(
            scenario, config=config, workers=workers, cluster=cluster, progress=progress, **settings
        )
        problem = with_everyone(negotiated.problem)
        if not negotiated.outcome.user_model.is_logit:
            raise InputError("compare finds tolls for travellers who choose by logit; drop behaviour")
        offers = Offers(
            *(negotiated.offers[name].to_numpy(writable=True) for name in ("preference", "incentive"))
        )
        flow = negotiated.outcome.before.link_flow
        # A small problem's equilibria are quicker in this process than an exchange with the workers.
        with open_session(
            *((workers, cluster) if problem.is_large else (0, None)), worthwhile=True
        ) as session:
            with deployed(problem, negotiated.settings, session) as deployment:
                tolling = Tolling(problem, deployment.true_equilibrium, flow)
                comparison = compare_policies(problem, offers, tolling, progress)
            distance = route_set_distance(pooled(problem), problem.routes, flow, session.executor, progress)
    warnings = [*negotiated.warnings, *comparison.failures]
    # The negotiation has judged the route set too, and a choice model leaves out routes on purpose.
    if not problem.choice_model and not any("route set" in warning for warning in negotiated.warnings):
        warnings += distance.warnings
    if comparison.share_avoiding_tolls > _WARNING_SHARE:
        warnings.append(
            f"Under the tolls, {comparison.share_avoiding_tolls:.0%} of the users have a route outside their "
            "set that is over 1% cheaper, so the tolls' figures hold only for these routes."
        )
    return ComparisonResult(
        **describe(comparison),
        status="stalled" if negotiated.converged and comparison.failures else negotiated.status,
        converged=negotiated.converged and not comparison.failures,
        warnings=tuple(warnings),
        assumptions=negotiated.assumptions,
        route_set_gap=distance.gap,
        route_set=distance,
        negotiation=negotiated,
        settings=negotiated.settings,
        dialect=negotiated.dialect,
        sources=negotiated.sources,
        report=_render,
    )


def _render(result: ComparisonResult) -> str:
    return resolve_name("distroute.report.comparison:render")(result)
