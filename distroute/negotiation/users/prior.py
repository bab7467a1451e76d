"""The users as the operator takes them to be before it has asked anyone."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.population import Loader, Population, Runs, UserData, triangle_quantiles


class PriorUsers(Population):
    """It knows each pair's users and who of them take part, and beyond that only the settings' ranges."""

    def __init__(self, users: Population, settings: NegotiateSettings):
        self.start = users.start
        self._users = users
        arrivals = settings.peak.arrival_minutes if settings.peak else None
        self._prior = _Prior(float(np.mean(settings.beta_range)), arrivals)

    @property
    def participation(self) -> float:
        return self._users.participation

    def mean_beta(self) -> float:
        return self._prior.beta

    def loader(self, runs: Runs) -> Loader:
        return partial(self._prior.load, self._users.loader(runs), runs)


@dataclass(frozen=True)
class _Prior:
    beta: float
    arrivals: tuple[float, float, float] | None  # in a peak: the first, the most common and the last

    def load(self, real: Loader, runs: Runs) -> UserData:
        participates = real()[1]
        beta = np.full(len(participates), self.beta)
        if self.arrivals is None:
            return beta, participates
        # Evenly spread ranks, so that each pair's users cover the whole triangle. The factor differs from
        # that of `draw_participants`, or the participants would be the early ones.
        return beta, participates, triangle_quantiles(self.arrivals, (np.sqrt(2) * runs.numbers) % 1)
