"""The travellers of a stored peak for `simulate`. This joins two models that do not import each other."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coordinator.jobs.choice_model import stored_choice_model
from distroute.arrays import Floats, Ints
from distroute.errors import InputError
from distroute.io.scenario import Scenario
from distroute.io.settings import load_settings
from distroute.negotiation.peak import responses
from distroute.negotiation.reading import read_problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.simulation.peak import Travellers


@dataclass(frozen=True, eq=False)
class _Shares:
    users: responses.Travellers
    tastes: responses.Tastes
    pair_start: Ints
    fixed_utility: Floats

    def __call__(self, pair: int, users: Ints, offer: Floats, time: Floats) -> Floats:
        utility = self.fixed_utility[self.pair_start[pair] : self.pair_start[pair + 1]]
        given = (np.broadcast_to(its, (len(users), *its.shape)) for its in (offer, time, utility))
        sums = responses.sum_choices(self.users.singly(users), self.tastes, *given)
        return responses.SlotSums.of(sums, offer.shape[1]).flow


def stored_travellers(result: Path) -> Travellers:
    scenario = Scenario(result / "scenario")
    settings = load_settings(NegotiateSettings, None, result / "scenario" / "scenario.toml", {})
    if settings.users is None and scenario.optional("users") is None:
        raise InputError(
            f"{result}: holds no users, whose preferred arrivals the vehicles need; negotiate with "
            "--user-tables parquet"
        )
    problem, _ = read_problem(scenario, settings, choice_model=stored_choice_model(result))
    peak = problem.peak
    users = problem.users
    if peak is None or users.arrival is None:
        raise InputError(
            f"{result}: its scenario.toml has no [negotiate.peak]; give the result as it was written"
        )
    arrival = peak.since_first_slot(users.arrival)
    tastes = responses.Tastes.of(peak, problem.logit_scale)
    own = responses.Travellers(users.start, users.beta, arrival, users.participates)
    shares = _Shares(own, tastes, problem.routes.pair_start, problem.fixed_utility)
    return Travellers(users.start, arrival, users.participates, shares)
