"""What an agency adds to a problem in order to appraise it. No party to a negotiation sees any of it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import polars as pl

from distroute.assignment.fit import RouteTimes, measure_fit
from distroute.errors import InputError
from distroute.io.diagnostics import NO_TIME_UNIT, Assumption
from distroute.io.observations import Observations, read_observations
from distroute.io.provenance import Provenance
from distroute.io.results import notes_of, read_summary
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.negotiation.evaluation.groups import UserGroups, read_groups
from distroute.negotiation.evaluation.outcome import Outcome
from distroute.negotiation.evaluation.peak_figures import over_the_peak
from distroute.negotiation.offers.given import GivenOffers, read_offers
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings

_EARLIER = "The result that this scenario is from warned: "


@dataclass(frozen=True, eq=False)
class Appraisal:
    observations: Observations
    share: float  # of the demand, that the users make up before any of them leave
    groups: UserGroups | None
    offers: GivenOffers | None

    def describe(self, outcome: Outcome, link_flows: pl.DataFrame) -> tuple[dict[str, Any], list[str]]:
        """Fields of the result, and warnings."""
        flow, time = outcome.before.route_flow, outcome.before.route_time
        if peak := outcome.problem.peak:
            flow, time = over_the_peak(flow, time, peak.slots)
        fields, warnings = measure_fit(
            self.observations,
            link_flows["baseline_total_flow"].to_numpy() / self.share,
            link_flows["baseline_time"].to_numpy(),
            RouteTimes(outcome.problem.routes, flow, time),
        )
        if outcome.groups:
            fields["groups"] = outcome.groups.table(outcome.group_sums, self.observations.minute)
        if self.offers:
            fields["given_offers"] = self.offers.name
            warnings += self.offers.warnings(outcome.problem, link_flows["time"].to_numpy())
        return fields, warnings

    def kept_in(self, provenance: Provenance) -> Provenance:
        return self.observations.kept_in(provenance, self.share)


def read_appraisal(
    scenario: Scenario, problem: Problem, settings: NegotiateSettings, trips: float, offers: Table | None
) -> Appraisal:
    """`trips` is the demand that the problem's users stand for."""
    return Appraisal(
        observations=observations_of(scenario, problem, settings),
        share=len(problem.users) / trips,
        groups=read_groups(scenario, problem, settings.by, settings.seed) if settings.by else None,
        offers=None if offers is None else read_offers(offers, scenario, problem),
    )


def observations_of(scenario: Scenario, problem: Problem, settings: NegotiateSettings) -> Observations:
    """A peak's total flows have the background flow of its departure slots, so those are its period."""
    period = problem.peak.slots * problem.peak.slot_minutes if problem.peak else 60.0
    return read_observations(scenario, problem.network, settings.minute, period)


def inherited_notes(scenario: Scenario, settings: NegotiateSettings, own: Sequence[str]) -> list[str]:
    """If the scenario is a result's, what was said of the files that it was made from, and which are gone.

    `own` are the notes of the present run, which need not be repeated.
    """
    earlier = _summary_of_its_result(scenario)
    has_other_unit = earlier.get("settings", {}).get("time_unit") != settings.time_unit
    notes = []
    for note in notes_of(earlier):
        if note.removeprefix(_EARLIER) in own or (has_other_unit and note.startswith(NO_TIME_UNIT)):
            continue
        notes.append(note if isinstance(note, Assumption) else _EARLIER + note.removeprefix(_EARLIER))
    for name in ("demand_factor", "capacity_factor"):
        # As when `calibrated.toml` is given with the scenario of a result that was made with it.
        if (factor := earlier.get("settings", {}).get(name, 1)) != 1 and getattr(settings, name) != 1:
            notes.append(
                f"this scenario of a result already has a {name} of {factor:g} in its tables, and "
                f"{getattr(settings, name):g} now comes on top; if you do not mean that, drop it"
            )
    return notes


def _summary_of_its_result(scenario: Scenario) -> dict[str, Any]:
    if scenario.folder and scenario.folder.resolve().name == "scenario":
        with suppress(InputError):
            return read_summary(scenario.folder.resolve().parent)
    return {}
