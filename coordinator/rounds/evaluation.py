"""What agreed offers come to among the real users. Nothing here goes back into the offers."""

from dataclasses import dataclass, replace

from coordinator.rounds.closing import close_routes
from coordinator.rounds.deployment import Deployment
from coordinator.rounds.hosting.hosts import LocalHosts
from coordinator.rounds.messaging.accounts import Accounts
from coordinator.rounds.messaging.router import Router
from coordinator.rounds.negotiation import Agreement
from coordinator.rounds.unasked import share_saved_net_unasked, wants_unasked
from distroute.arrays import Floats
from distroute.assignment.route_sets import route_set_gap
from distroute.negotiation.equilibrium.objective import MeanObjective, spread_warnings
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.evaluation.groups import UserGroups
from distroute.negotiation.evaluation.outcome import Outcome, evaluate, share_saved_net
from distroute.negotiation.evaluation.peak_figures import gaps_in_time
from distroute.negotiation.evaluation.personal import one_user_a_pair
from distroute.negotiation.users.behaviour import Behaviour
from distroute.network.stored_routes import StoredRoutes
from distroute.progress import Progress


@dataclass(frozen=True, eq=False)
class Evaluation:
    outcome: Outcome
    hedged_objective: float | None
    share_saved_net_open: float
    share_saved_net_unasked: float | None
    share_with_a_quicker_route: float
    route_set_gap: float
    warnings: tuple[str, ...]


def evaluate_agreement(
    deployment: Deployment, agreement: Agreement, progress: Progress, groups: UserGroups | None = None
) -> Evaluation:
    """It leaves the deployment on the route sets of the open network."""
    progress("auditing")
    problem = deployment.problem
    personal = agreement.personal.offers if agreement.personal else None
    before = deployment.true_equilibrium(0 * agreement.offers, start=agreement.baseline_flow)
    after = (
        deployment.true_equilibrium(agreement.offers, start=agreement.flow)
        if agreement.offers.any()
        else before
    )
    shards = [(placed.routes, placed.users.shard.runs) for placed in deployment.placement.shards]
    outcome = evaluate(
        replace(problem, budget=deployment.settings.budget),
        deployment.placement.user_model,
        shards,
        deployment.visit,
        before,
        after,
        personal,
        groups.among(problem.users) if groups else None,
    )
    hedged = MeanObjective.of(problem, before.view_costs)(after.view_costs) if problem.is_hedged else None
    warnings = spread_warnings(problem, before.site_moments[0])
    if problem.peak:
        gap, quicker_in_slot = gaps_in_time(outcome)
    else:
        volume = problem.users.counts.astype(float)
        time = outcome.after.link_time
        gap = route_set_gap(problem.network, problem.routes, volume, time, deployment.threads).gap
    unasked = None
    if wants_unasked(deployment.settings):
        progress("trying offers made without asking")
        unasked = share_saved_net_unasked(deployment, before)
    if personal:
        deployment, (before, after) = _one_user_a_pair(deployment, personal.incentive, outcome)

    progress("trying the open network")
    closed = close_routes(deployment, deployment.true_equilibrium, [before, after], progress, rough=False)
    costs = (
        [point.costs for point in closed.points]
        if closed.grown.any()
        else [its.costs for its in outcome.states]
    )
    quicker = deployment.problem.users.counts[closed.first_grown].sum() / len(problem.users)
    if isinstance(problem.routes, StoredRoutes):
        progress("gathering the routes")
        outcome = replace(outcome, problem=replace(outcome.problem, routes=problem.routes.in_process()))
    return Evaluation(
        outcome=outcome,
        hedged_objective=hedged,
        share_saved_net_open=share_saved_net(costs[0], costs[1], problem.value_of_time),
        share_saved_net_unasked=unasked,
        share_with_a_quicker_route=quicker_in_slot if problem.peak else float(quicker),
        route_set_gap=gap,
        warnings=warnings,
    )


def _one_user_a_pair(
    whole: Deployment, incentive: Floats, outcome: Outcome
) -> tuple[Deployment, list[OfferEquilibrium]]:
    """Personal offers are shared offers of a problem in which every user is a pair."""
    single = one_user_a_pair(whole.problem)
    deployment = Deployment(Router(LocalHosts(), Accounts(False)), 0, Behaviour, whole.link_rsu, None)
    deployment.use(single, whole.settings.model_copy(update={"placement": "packed", "trace": False}))
    states = zip((0 * incentive, incentive), outcome.states, strict=True)
    return deployment, [deployment.true_equilibrium(offers, start=its.link_flow) for offers, its in states]
