"""The coordinator of consensus-admm: it averages and projects the copies, and at the end removes envy."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from actors.capabilities import ProtocolOptions
from actors.faults import DivergenceError
from actors.party import RSUS, Party
from actors.protocol import PersonalOffers, Protocol, RoundReport, Setup
from actors.protocols.consensus_admm.messages import CopySums, FirstPreferences, Preferences
from actors.protocols.consensus_admm.partition import make_parties
from distroute.arrays import Floats, Ints
from distroute.errors import InputError, ProtocolError
from distroute.negotiation.evaluation.audit import Offers, shared_offers
from distroute.negotiation.problem import Problem
from distroute.negotiation.radio.availability import Churn, rounds_per_exchange
from distroute.negotiation.radio.rsu_links import site_rsus
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.solvers.consensus_admm.admission import admit
from distroute.negotiation.solvers.consensus_admm.envy import EnvyFreeOffers, remove_envy
from distroute.negotiation.solvers.consensus_admm.objective import PreferenceCosts, preference_costs
from distroute.negotiation.solvers.consensus_admm.preferences import PreferenceLayout, project_rows
from distroute.negotiation.solvers.consensus_admm.present_users import PresentUsers

_SOFTEST, _SHARPEST = 5.0, 500.0  # K of the soft minimum
_SHARPENING_STEPS = 300  # from one to the other, or a tenth of them if the parties agree all the way
_FLAT_STEPS = 25  # over which the objective must have stopped moving
_REVIEW_STEPS = 100


class ConsensusOptions(ProtocolOptions):
    floor: float = Field(0.001, ge=1e-6, lt=0.5, description="The least preference.")
    spread_remainder: bool = Field(
        False, description="Share out what envy payments leave of the published bound."
    )
    memory_limit: float = Field(4.0, gt=0, description="Gigabytes for all local copies.")


class ConsensusAdmm(Protocol):
    """The published protocol of Wang and Peeta: personal preferences, by consensus over local copies."""

    messages = (FirstPreferences, Preferences, CopySums)
    Options = ConsensusOptions
    personal_offers = emulates_radio = True
    default_settings: ClassVar = {"radio.answers": "always"}
    # The published model has none of these.
    unsupported = (
        "peak",
        "participation",
        "path_size",
        "budget",
        "hedge",
        "choice_model",
        "behaviour",
        "privacy_epsilon",
        "radio.answers",
    )
    minimises = "the published objective"

    preference: Floats  # the consensus, with a row for every user, there or not
    best: Floats
    best_value: float = np.inf
    penalty_factor: float = 1.0
    sharpness: float = _SOFTEST
    silence: int = 0
    recent: list[tuple[float, float, float]]  # each round's published objective, residual and sharpness

    def __init__(self, setup: Setup):
        super().__init__(setup)
        problem, settings = self.problem, self.settings
        self._layout, self._floor, self._rounds_per_exchange = (
            PreferenceLayout.of(problem),
            self.options.floor,
            rounds_per_exchange(settings.radio),
        )
        self._churn = churn = Churn.draw(settings.radio, len(problem.users), settings.seed)
        everyone = np.ones(len(problem.users), dtype=bool)
        self._at_start = PresentUsers(
            problem, self._layout, churn.present(0) if churn else everyone, self._floor
        )
        self._at_end = (
            PresentUsers(problem, self._layout, churn.remaining, self._floor) if churn else self._at_start
        )
        self._parties: list[tuple[str, Ints, Ints]] = []  # each one's address, copied preferences and agents
        self._copy_counts: list[int] = []

    @classmethod
    def admit(cls, problem: Problem, settings: NegotiateSettings, link_rsu: Ints) -> None:
        if (radio := settings.radio) and radio.fallback == "none":
            raise InputError(
                "consensus-admm needs every user's answer; drop radio.fallback, or use link-admm"
            )
        columns = {"participates": problem.users.participation < 1, "utility": problem.route_utility.any()}
        if used := [name for name, matters in columns.items() if matters]:
            raise InputError(f"consensus-admm has no column {' or '.join(used)}; drop that, or use link-admm")
        admit(problem, settings, site_rsus(problem, link_rsu))

    def parties(self) -> list[Party]:
        parties = make_parties(
            self.problem, self.settings, self._churn, site_rsus(self.problem, self.link_rsu)
        )
        self._parties += [(party.address, party.index.copied, party.numbers) for party in parties]
        self._copy_counts += [int(party.work) for party in parties]
        return list(parties)

    def open(self, offers: Floats) -> None:
        """The first start is from no offers. The objective is not convex, so the others are random."""
        first, random = self._at_start, np.random.default_rng([self.settings.seed, 3, self.start])
        drawn = random.uniform(0, 2.0 ** random.uniform(0, 2), first.problem.routes.route_count)
        self.preference, self.best = (
            first.preferences(drawn / self.problem.logit_scale if self.start > 1 else None),
            self._at_end.preferences(),
        )
        self.recent, steepness, site_scales = [], first.steepness(), first.site_scales()
        for address, copied, agents in self._parties:
            scales = site_scales[agents] if address.startswith(RSUS) else np.zeros((len(agents), 2))
            self.send(address, FirstPreferences(self.preference[copied], steepness, scales))
        self.exchange()

    def step(self) -> RoundReport:
        is_steady = self.round >= self.settings.steady_round
        objective, before = (self._at_end if is_steady else self._at_start).objective, self._with_churn()
        # High penalties at first keep the consensus near its start while the multipliers form.
        factor = self.penalty_factor * (1 + 4 * 0.9 ** (self.round / self._rounds_per_exchange))
        for address, copied, _ in self._parties:
            term = objective.time_per_inequity if address.startswith(RSUS) else self.sharpness
            self.send(address, Preferences(before[copied], factor, term))
        answers: list[CopySums] = self.exchange()
        self.preference = np.where(before > 0, self._projected(answers, before), 0.0)
        self.silence = max(answer.silence for answer in answers)

        now = preference_costs(self.problem, self._layout, self.preference)
        published, change = now.published_objective(objective), float(np.abs(self.preference - before).sum())
        if is_steady and published < self.best_value:
            self.best, self.best_value = self.preference, published
        residual = max(sum(answer.gap for answer in answers), change) / len(self.problem.users)
        self.recent = [*self.recent, (published, residual, self.sharpness)][
            -round(_REVIEW_STEPS * self._rounds_per_exchange) :
        ]
        return RoundReport(
            objective(now.costs), residual, {"published_objective": published, "sharpness": self.sharpness}
        )

    def has_converged(self, report: RoundReport) -> bool:
        """The residual alone is not enough: high penalties make it small while the objective still falls."""
        window, tolerance = round(_FLAT_STEPS * self._rounds_per_exchange), self.settings.tolerance
        values, _, sharpness = np.transpose(self.recent[-window:])
        gain = abs(self._at_end.baseline_costs.published_objective(self._at_end.objective) - values[-1])
        # An RSU that is off the air holds the others still, which is no agreement.
        ready = self.round >= self.settings.steady_round + window and self.silence <= window / 2
        is_flat = np.ptp(values) <= 10 * tolerance * gain + 1e-9
        self._adapt(report.residual)
        return bool(ready and is_flat and sharpness[0] == _SHARPEST and report.residual < tolerance)

    def round_offers(self) -> Offers:
        """Until all users have come, the preferences are not those of the users who stay."""
        is_steady = self.round >= self.settings.steady_round
        return self._settled(self.preference if is_steady else self.best)[1].offers

    def offers(self) -> PersonalOffers:
        remaining = self._at_end
        spread = self.options.spread_remainder
        agreed, envy_free = self._settled(self.best)
        figures = {
            "published_objective": agreed.published_objective(remaining.objective),
            "baseline_published_objective": remaining.baseline_costs.published_objective(remaining.objective),
            "unsettled_objective": remaining.objective(agreed.costs),
            "pooled_users": int(envy_free.pooled.sum()),
            "envy_payments": envy_free.envy_payments,
            "spread_payments": envy_free.spread_payments if spread else None,
            "local_copies": sum(self._copy_counts),
        }
        return PersonalOffers(envy_free.offers, self.best_value, figures)

    def recover(self, error: ProtocolError) -> bool:
        return False

    def _settled(self, preference: Floats) -> tuple[PreferenceCosts, EnvyFreeOffers]:
        """What the preferences cost, and the offers that lead to them and that no one envies."""
        remaining = self._at_end
        spread = self.options.spread_remainder
        agreed = preference_costs(self.problem, self._layout, preference)
        cheapest = Offers(preference[remaining.has_preference], agreed.incentive[remaining.has_preference])
        route_time = remaining.problem.routes.incidence @ agreed.link_time
        envy_free = remove_envy(
            remaining.problem, cheapest, route_time, agreed.bound[remaining.present] if spread else None
        )
        return agreed, envy_free

    def _projected(self, answers: list[CopySums], before: Floats) -> Floats:
        """The copies' weighted mean, on each user's floored simplex."""
        total, weight = np.zeros((2, len(before)))
        for (_, copied, _), answer in zip(self._parties, answers, strict=True):
            total[copied] += answer.total
            weight[copied] += answer.weight
        # No one may have been heard yet on the preferences of a user who has just come.
        total, weight = np.where(weight > 0, total, before), np.where(weight > 0, weight, 1.0)
        nearest = project_rows(self._layout.start, total / weight, weight, self._floor)
        if not np.allclose(self._layout.row_sums(nearest), 1, rtol=0, atol=1e-9):
            raise DivergenceError(f"the copies of round {self.round} are too far out to be projected")
        return nearest

    def _with_churn(self) -> Floats:
        """Who has left has no row; who comes starts from its choice at the present times, unpaid."""
        if not self._churn or self.round > self.settings.steady_round:
            return self.preference
        time = preference_costs(self.problem, self._layout, self.preference).link_time
        unpaid = shared_offers(self.problem, np.zeros(self.problem.routes.route_count), time).preference
        rows = np.where(self.preference > 0, self.preference, self._layout.floored(unpaid, self._floor))
        return rows * self._churn.present(self.round)[self._layout.user]

    def _adapt(self, residual: float) -> None:
        """Sharpen the soft minimum, and double the penalties if the objective moves mostly in vain."""
        tolerance, span = self.settings.tolerance, round(_REVIEW_STEPS * self._rounds_per_exchange)
        share = (10 if residual < tolerance / 10 else 1) / (_SHARPENING_STEPS * self._rounds_per_exchange)
        self.sharpness = min(self.sharpness * (_SHARPEST / _SOFTEST) ** share, _SHARPEST)
        if self.round % span == 0 and self.round >= self.settings.steady_round + span:
            values, residuals, _ = np.transpose(self.recent[-span:])
            moves, (earlier, later) = np.diff(values), map(np.mean, np.array_split(residuals, 2))
            if -moves.sum() < np.abs(moves).sum() / 4 and later > max(0.8 * earlier, tolerance):
                self.penalty_factor *= 2
