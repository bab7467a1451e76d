"""Offers that a rule sets, and no rounds: an agency's own, and negotiated ones in whole steps.

Closing gives a new route no offer, and changes what the others cost. So the rule is applied again until the
route sets no longer grow.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from coordinator.rounds.closing import close_routes
from coordinator.rounds.deployment import Deployment
from coordinator.rounds.negotiation import Agreement, Negotiation
from coordinator.rounds.radio.surveys import surely_within_budget
from distroute.arrays import Floats
from distroute.assignment.closing import MAX_PASSES
from distroute.negotiation.equilibrium.objective import MeanObjective
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.evaluation.outcome import share_saved_net
from distroute.negotiation.offers.given import GivenOffers
from distroute.negotiation.offers.steps import Verdict, is_in_steps, stepped_offers
from distroute.progress import Progress

# From the equilibria that it rests on, the first of them the baseline, to the offers.
Rule = Callable[[Sequence[OfferEquilibrium]], Floats]


def with_given_offers(
    deployment: Deployment, negotiation: Negotiation, given: GivenOffers, closes: bool, progress: Progress
) -> Agreement:
    """The offers stay as they are given, also where they lose money or exceed the budget."""
    baseline = negotiation._closed_baseline()
    progress("evaluating")
    nothing = deployment.problem.no_offers()
    agreement = Agreement(
        offers=nothing,
        personal=None,
        flow=baseline.flow,
        baseline_flow=baseline.flow,
        status="converged",
        best_start=1,
        history=[],
        figures={},
        party_bytes={},
    )
    if not given.amounts.any():
        return agreement
    points = [deployment.equilibrium(nothing, start=baseline.flow)]
    before, after = _closed_under(
        lambda _: given.on(deployment.problem), points, deployment, closes, progress
    )
    return replace(agreement, offers=after.offers, flow=after.flow, baseline_flow=before.flow)


def with_stepped_offers(
    deployment: Deployment, agreement: Agreement, closes: bool, progress: Progress, *, may_improve: bool
) -> tuple[Agreement, float | None]:
    """The agreement in multiples of `offer_step`, and the share that is kept of its net saving, if any.

    With `may_improve`, an offer need not go to its nearest step, and offers that gain nothing are dropped.
    """
    step = deployment.settings.offer_step
    if step is None or is_in_steps(agreement.offers, step):
        return agreement, None
    progress("rounding the offers")
    solve = deployment.equilibrium

    def rule(points: Sequence[OfferEquilibrium]) -> Floats:
        before, unrounded = points
        allowed = deployment.problem.allowed  # in a peak, one offer may have to serve all slots or routes
        objective = MeanObjective.of(deployment.problem, before.view_costs)

        def judge(offers: Floats) -> Verdict:
            point = solve(allowed(offers), start=unrounded.flow)
            return Verdict(objective(point.view_costs), _is_affordable(point, deployment))

        offers = stepped_offers(unrounded.offers, step, judge, may_improve=may_improve)
        unpaid = objective(before.view_costs)
        has_lost_its_gain = (
            may_improve and objective(unrounded.view_costs) < unpaid <= judge(offers).objective
        )
        return 0 * offers if has_lost_its_gain else allowed(offers)

    points = [
        solve(0 * agreement.offers, start=agreement.baseline_flow),
        solve(agreement.offers, start=agreement.flow),
    ]
    before, unrounded, after = _closed_under(rule, points, deployment, closes, progress)
    whole, left = (
        share_saved_net(before.costs, point.costs, deployment.problem.value_of_time)
        for point in (unrounded, after)
    )
    stepped = replace(agreement, offers=after.offers, flow=after.flow, baseline_flow=before.flow)
    return stepped, left / whole if whole > 0 else None


def _closed_under(
    rule: Rule, points: list[OfferEquilibrium], deployment: Deployment, closes: bool, progress: Progress
) -> list[OfferEquilibrium]:
    """The points, and after them the equilibrium of the rule's offers, all on the final route sets."""
    for number in range(1, MAX_PASSES + 1):
        after = deployment.equilibrium(rule(points), start=points[-1].flow)
        if not closes or number == MAX_PASSES:
            break
        closed = close_routes(deployment, deployment.equilibrium, [*points, after], progress)
        if not closed.grown.any():
            break
        points = closed.points[:-1]
    return [*points, after]


def _is_affordable(point: OfferEquilibrium, deployment: Deployment) -> bool:
    budget = deployment.problem.budget
    if budget is None or not point.offers.any():
        return True
    if point.costs.incentive_cost > budget:
        return False
    if not deployment.settings.radio:
        return True
    solve = deployment.equilibrium
    return surely_within_budget(point.offers, point.flow, solve, deployment.placement, budget) is None
