"""What offers would save if the operator made them from its prior alone, without asking anyone.

It is the yardstick of a radio or of privacy: only the saving beyond it is due to what the users answered.
"""

from dataclasses import replace

import numpy as np

from actors.protocols.link_admm.protocol import LinkAdmm
from coordinator.rounds.deployment import Deployment
from coordinator.rounds.negotiation import Negotiation
from distroute.checkpoint import NO_CHECKPOINTS
from distroute.negotiation.equilibrium.solve import OfferEquilibrium
from distroute.negotiation.evaluation.outcome import share_saved_net
from distroute.negotiation.offers.settings import OF_THE_ROUNDS, at_defaults
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.prior import PriorUsers
from distroute.progress import silent

# The operator works alone and at leisure, so these have their defaults.
_OF_THE_NEGOTIATION = {*OF_THE_ROUNDS, "behaviour", "placement", "profile", "true_objective"} - {"starts"}


def wants_unasked(settings: NegotiateSettings) -> bool:
    if settings.unasked is not None:
        return settings.unasked
    return settings.privacy_epsilon is not None or bool(settings.radio and settings.radio.has_cells)


def share_saved_net_unasked(deployment: Deployment, baseline: OfferEquilibrium) -> float:
    """On the deployment's route sets, where `baseline` is the real users' equilibrium without offers."""
    problem = deployment.problem
    settings = deployment.settings
    with deployment.lent() as planner:
        prior = replace(problem, users=PriorUsers(problem.users, settings), budget=settings.budget)
        planner.use(prior, at_defaults(settings, _OF_THE_NEGOTIATION))
        plan = Negotiation(LinkAdmm, planner, closes=False, progress=silent).run(NO_CHECKPOINTS)
    if not np.any(plan.offers):
        return 0.0
    after = deployment.true_equilibrium(plan.offers, start=plan.flow)
    return share_saved_net(baseline.costs, after.costs, problem.value_of_time)
