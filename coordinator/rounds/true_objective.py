"""The J that a round's offers would reach among the real users. Nothing of it goes back to the parties."""

from functools import cached_property
from operator import attrgetter

from actors.party import GROUPS
from actors.protocol import Protocol
from coordinator.rounds.deployment import Deployment
from distroute.arrays import Floats
from distroute.negotiation.equilibrium.objective import MeanObjective
from distroute.negotiation.equilibrium.solve import Baseline, OfferEquilibrium, within_budget
from distroute.negotiation.evaluation.audit import Offers, audit, response_to
from distroute.negotiation.evaluation.personal import personal_within_budget
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.availability import Churn

_PRECISION = 1e-7  # in utility


def shows_round_offers(protocol: type[Protocol]) -> bool:
    """A protocol that makes its own last offers must also say what a round's are."""
    return protocol.offers is Protocol.offers or protocol.round_offers is not Protocol.round_offers


class TrueObjective:
    """Offers are scaled down to the budget first, as the last ones will be."""

    def __init__(self, deployment: Deployment, baseline: Baseline):
        self._deployment = deployment
        self._baseline = baseline

    def of_groups(self) -> float:
        """Of the offers that the groups hold."""
        deployment = self._deployment
        blocks = deployment.placement.blocks
        addresses = {f"{GROUPS}/{number}": () for number in range(1, len(blocks) + 1)}
        offers = deployment.problem.no_offers()
        for block, offer in zip(blocks, deployment.router.visit(attrgetter("offer"), addresses), strict=True):
            offers[block.routes] = offer
        return self.of(offers)

    def of(self, offers: Floats | Offers) -> float:
        if isinstance(offers, Offers):
            problem, objective = self._personal_yardstick
            return objective((audit(problem, personal_within_budget(problem, offers)).costs,))
        deployment = self._deployment

        def solve(offers: Floats, near: Floats) -> OfferEquilibrium:
            return deployment.true_equilibrium(offers, near=near, precision=_PRECISION)

        offers = deployment.problem.allowed(offers)
        point = within_budget(solve(offers, self._baseline.time), deployment.settings.budget, solve)
        return self._yardstick(point.view_costs)

    @cached_property
    def _yardstick(self) -> MeanObjective:
        problem = self._deployment.problem
        nothing = problem.no_offers()
        return MeanObjective.of(
            problem, self._deployment.true_equilibrium(nothing, start=self._baseline.flow).view_costs
        )

    @cached_property
    def _personal_yardstick(self) -> tuple[Problem, MeanObjective]:
        """Personal offers are made to the users who stay."""
        problem = self._deployment.problem
        settings = self._deployment.settings
        if churn := Churn.draw(settings.radio, len(problem.users), settings.seed):
            problem = problem.among(churn.remaining)
        unpaid = response_to(problem, problem.no_offers())
        return problem, MeanObjective.of(problem, (audit(problem, unpaid).costs,))
