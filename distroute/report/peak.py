"""The sections that a peak adds to a negotiation's page."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.io.clock import DAY, clock_text
from distroute.io.network_frames import node_labels, route_labels
from distroute.negotiation.peak.schedule import Peak
from distroute.negotiation.result import NegotiationResult
from distroute.report.charts import Axis, Chart
from distroute.report.page import Part, Picture, Tile, number
from distroute.report.pictures import BLUE, ORANGE
from distroute.report.sentences import amount, money, percent
from distroute.report.svg import PALETTE

PEAK_MEANINGS = {
    "share_saved": "travel time and schedule delay saved, as a share of those with no incentives",
    "share_saved_net": "the same with the travellers' other tastes, less the payments at the value of time",
    "share_saved_by_relief": "what shorter queues would save the trips as they are now timed, on that scale",
    "baseline_excess_time": "with no incentives, a traveller's mean time above its slot's quickest route",
    "share_with_a_quicker_route": "travellers whose slot has a route outside their set, over 1% quicker",
    "cost_per_hour_saved": "the payments over the hours of travel and schedule delay saved",
    "hedged_objective": "the mean objective over the logit scales and demands that were hedged against",
    "share_in_first_slot": "travellers who leave in the first slot; over 1% means that it starts too late",
    "share_in_last_slot": "travellers who leave in the last slot; over 1% means that it ends too early",
}
_MOST_PAIRS = 2
_ROUTE_COLOURS = [colour for colour in PALETTE if colour not in (BLUE, ORANGE)]  # those two are the states'
_FROM_ZERO = (0.0, None)


def schedule_delay_tile(result: NegotiationResult) -> Tile:
    before, after = (state.costs.schedule_delay / result.users for state in result.outcome.states)
    return Tile(
        "Schedule delay cut" if after <= before else "Schedule delay added",
        percent(abs(after / before - 1) if before else 0.0),
        f"the cost of being early or late goes from {number(before)} to {number(after)} "
        f"{result.settings.time_unit} a trip",
    )


def peak_parts(result: NegotiationResult) -> list[Part | None]:
    peak = result.problem.peak
    assert peak
    return [_departures_and_queues(result, peak), _offers_by_time(result, peak), _account(result, peak)]


def _departures_and_queues(result: NegotiationResult, peak: Peak) -> Part:
    assert result.link_slots is not None
    states = result.outcome.states
    network = result.problem.network
    trips = [state.route_flow.reshape(-1, peak.slots) for state in states]
    departures = [flow.sum(axis=0) for flow in trips]
    empty = result.problem.routes.along(result.problem.costs.free_flow_time)[:, None]
    delays = [
        (flow * (state.route_time.reshape(flow.shape) - empty)).sum(axis=0) / np.maximum(leaving, 1e-300)
        for state, flow, leaving in zip(states, trips, departures, strict=True)
    ]
    queues = [
        result.link_slots[name].to_numpy().reshape(network.link_count, -1)
        for name in ("baseline_queue", "queue")
    ]
    waiting = [queue.sum(axis=0) for queue in queues]
    worst = int(queues[0].max(axis=1).argmax())
    middles = _middles(peak)
    ends = peak.first_slot + peak.slot_minutes * (1 + np.arange(len(waiting[0])))
    busiest = [
        f"{amount(leaving.max())} leave at {_clock(peak.cell_starts[leaving.argmax()])}"
        for leaving in departures
    ]
    text = (
        f"Travellers choose among {peak.slots} slots of {peak.slot_minutes:g} minutes. In the busiest, "
        f"{busiest[0]} with no incentives, and {busiest[1]} with them. The most vehicles that queue at "
        f"once go from {amount(waiting[0].max())} to {amount(waiting[1].max())}. The table link_slots has "
        "every link's flow, time and queue in every slot."
    )
    pictures = [
        Picture(_compared(middles, departures, "departures in the slot", step=True), "Departures by slot."),
        Picture(_compared(ends, waiting, "vehicles queueing"), "Queues on all links together."),
        Picture(
            _compared(middles, [delay / peak.minute for delay in delays], "mean delay, minutes"),
            "Delay by time of departure: a trip's time above that of its route when empty.",
        ),
        Picture(
            _compared(ends, [queue[worst] for queue in queues], "vehicles queueing"),
            f"The longest queue with no incentives, on link {network.link_ids[worst]}.",
        ),
    ]
    return Part("Departures and queues", text, pictures=pictures)


def _offers_by_time(result: NegotiationResult, peak: Peak) -> Part | None:
    outcome = result.outcome
    routes = result.problem.routes
    paid = outcome.route_paid.reshape(-1, peak.slots).sum(axis=1)
    by_pair = np.add.reduceat(paid, routes.pair_start[:-1])
    pairs = [pair for pair in np.argsort(-by_pair, kind="stable")[:_MOST_PAIRS].tolist() if by_pair[pair] > 0]
    if not pairs:
        return None
    offers = outcome.after.conditions.offer.reshape(-1, peak.slots)
    labels = route_labels(routes)
    currency = result.settings.currency
    pictures = []
    for pair in pairs:
        own = np.arange(*routes.pair_start[pair : pair + 2])
        origin, destination = node_labels(
            result.problem.network, np.array([routes.origin[pair], routes.destination[pair]])
        )
        chart = Chart(
            Axis("departure", clock=True),
            Axis(f"offer, {currency}" if currency else "offer", limits=_FROM_ZERO),
        )
        most_paid = own[np.argsort(-paid[own], kind="stable")].tolist()
        for route, colour in zip(most_paid, _ROUTE_COLOURS, strict=False):
            chart.line(
                _middles(peak), offers[route], colour=colour, label=f"route {labels[route]}", step=True
            )
        departures = [state.route_flow.reshape(-1, peak.slots)[own].sum(axis=0) for state in outcome.states]
        pictures += [
            Picture(
                chart,
                f"Offers by time from {origin} to {destination}, which pay {money(by_pair[pair], currency)}.",
            ),
            Picture(
                _compared(_middles(peak), departures, "departures in the slot", step=True),
                f"Departures from {origin} to {destination}.",
            ),
        ]
    text = (
        "An offer is for a route and a slot, and is the same for all of a pair's participants, whenever they "
        "would have liked to go. These are the offers that pay most; pair_offers has those of every pair."
    )
    return Part("Offers by time", text, pictures=pictures)


def _account(result: NegotiationResult, peak: Peak) -> Part:
    before, after = (state.costs for state in result.outcome.states)
    hour = 60 * peak.minute
    paid = after.incentive_cost / result.settings.value_of_time
    rows = [
        ("travel time", before.travel_time, after.travel_time, before.travel_time - after.travel_time),
        (
            "schedule delay",
            before.schedule_delay,
            after.schedule_delay,
            before.schedule_delay - after.schedule_delay,
        ),
        ("other tastes for routes and times", None, None, before.tastes - after.tastes),
        ("payments, at the value of time", 0.0, paid, 0.0 - paid),
        ("net saving", None, None, result.share_saved_net * before.spent),
    ]
    table = pl.DataFrame(
        [(name, *("" if time is None else amount(time / hour) for time in times)) for name, *times in rows],
        ["hours of", "no incentives", "negotiated", "saved"],
        orient="row",
    )
    text = (
        "Schedule delay is the cost of arriving early or late, counted in time of travel. The other tastes "
        "are what makes like travellers choose differently. They gain where travellers spread more evenly "
        "over routes and slots, and lose where the offers draw them onto a few. Only their change has a "
        "meaning."
    )
    return Part("What the net saving is made of", text, [table])


def _compared(clock: Floats, states: Sequence[Floats], label: str, *, step: bool = False) -> Chart:
    chart = Chart(Axis("time of day", clock=True), Axis(label, limits=_FROM_ZERO))
    chart.line(clock, states[0], colour=ORANGE, label="no incentives", step=step)
    chart.line(clock, states[1], colour=BLUE, label="negotiated", step=step)
    return chart


def _middles(peak: Peak) -> Floats:
    return peak.cell_starts[: peak.slots] + peak.slot_minutes / 2


def _clock(minutes: float) -> str:
    return clock_text(minutes % DAY)
