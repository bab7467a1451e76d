"""The figures, tables and warnings that a peak adds to a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.assignment.closing import ROUND_OFF, SLACK
from distroute.io.clock import clock_column, clock_text
from distroute.io.diagnostics import counted
from distroute.negotiation.evaluation.outcome import Outcome
from distroute.negotiation.peak.queues import QueueLinks
from distroute.negotiation.peak.quickest import SlotTimes
from distroute.negotiation.peak.schedule import Peak

_MOST_AT_AN_END = 0.01  # of the users, in the first slot or in the last
_LAST_QUEUE_MINUTES = 1.0  # a longer one at the end of the last slot is named
_NO_FLOW = 1e-9  # of the users; later cells are left out of the table


def peak_figures(outcome: Outcome) -> dict[str, float]:
    problem = outcome.problem
    users = len(problem.users)
    free_flow = np.repeat(problem.routes.along(problem.costs.free_flow_time), problem.slots)
    figures = {}
    for prefix, state in zip(("baseline_", ""), outcome.states, strict=True):
        figures[f"{prefix}schedule_delay"] = state.costs.schedule_delay
        figures[f"{prefix}whole_cost"] = state.costs.spent + state.costs.tastes
        figures[f"{prefix}mean_delay"] = (
            float((state.route_flow * (state.route_time - free_flow)).sum()) / users
        )
    departures = [state.route_flow.reshape(-1, problem.slots).sum(axis=0) for state in outcome.states]
    most = np.max(departures, axis=0) / users
    return figures | {"share_in_first_slot": float(most[0]), "share_in_last_slot": float(most[-1])}


def gaps_in_time(outcome: Outcome) -> tuple[float, float]:
    """`route_set_gap` under the offers, and the larger share of users with a quicker route in their slot."""
    problem = outcome.problem
    assert problem.peak
    shares = []
    for state in outcome.states:
        timed = SlotTimes.of(problem.peak, state.link_time)
        own = timed.least(problem.routes)
        best = np.minimum(timed.quickest(problem.network, problem.routes), own)
        flow = np.add.reduceat(state.route_flow.reshape(-1, problem.slots), problem.routes.pair_start[:-1])
        shares.append(float(flow[best < (own - ROUND_OFF) / SLACK].sum()) / len(problem.users))
    spent = float((flow * own).sum())
    return float((flow * (own - best)).sum()) / spent if spent else 0.0, max(shares)


def in_slots(routes: pl.DataFrame, peak: Peak) -> pl.DataFrame:
    """A row for each route and slot, with the slot's start as `departure`."""
    route, slot = np.divmod(np.arange(len(routes) * peak.slots), peak.slots)
    return routes[route].insert_column(3, clock_column(peak.cell_starts).gather(slot).alias("departure"))


def over_the_peak(flow: Floats, time: Floats, slots: int) -> tuple[Floats, Floats]:
    """The flow of each link or route in all its `slots`, and the mean time of that flow."""
    flow = flow.reshape(-1, slots)
    time = time.reshape(-1, slots)
    total = flow.sum(axis=1)
    return total, np.divide((flow * time).sum(axis=1), total, out=time[:, 0].copy(), where=total > 0)


def link_slots(outcome: Outcome) -> pl.DataFrame:
    """A row for each link and slot, up to the last that anyone enters. `queue` is the vehicles at its end."""
    problem = outcome.problem
    peak = problem.peak
    links = problem.link_model
    assert peak and isinstance(links, QueueLinks)
    entering = (outcome.before.link_flow + outcome.after.link_flow).reshape(-1, peak.cells).sum(axis=0)
    cells = max(peak.slots, 1 + int(np.flatnonzero(entering > _NO_FLOW * len(problem.users)).max(initial=0)))
    link, slot = np.divmod(np.arange(problem.network.link_count * cells), cells)
    columns = {
        "link_id": pl.Series(problem.network.link_ids, dtype=pl.String).gather(link),
        "slot": clock_column(peak.cell_starts).gather(slot),
    }
    for prefix, state in (("", outcome.after), ("baseline_", outcome.before)):
        queue = links.state(state.link_flow).wait / links.headway[:, None]
        for name, values in {"flow": state.link_flow, "time": state.link_time, "queue": queue}.items():
            columns[prefix + name] = pl.Series(values.reshape(-1, peak.cells)[link, slot])
    return pl.DataFrame(columns)


def peak_warnings(outcome: Outcome, figures: Mapping[str, Any]) -> list[str]:
    problem = outcome.problem
    peak = problem.peak
    links = problem.link_model
    assert peak and isinstance(links, QueueLinks)
    ends = {
        "first": (peak.first_slot, "an earlier first_slot, and more slots"),
        "last": (peak.cell_starts[peak.slots - 1], "more slots"),
    }
    warnings = [
        f"{share:.1%} of the users leave in the {end} slot, at {clock_text(start)}, so the slots cut off "
        f"times that they would choose; give the peak {mend}."
        for end, (start, mend) in ends.items()
        if (share := figures[f"share_in_{end}_slot"]) > _MOST_AT_AN_END
    ]
    is_used = outcome.before.link_flow.reshape(-1, peak.cells).any(axis=1)
    waits = [links.state(state.link_flow).wait[:, peak.slots - 1] for state in outcome.states]
    wait = np.max(waits, axis=0) * is_used / peak.minute
    if (count := int((wait > _LAST_QUEUE_MINUTES).sum())) > 0:
        warnings.append(
            f"The queue outlasts the slots on {counted(count, 'link')}: on link "
            f"{problem.network.link_ids[int(wait.argmax())]!r} it is {wait.max():,.0f} minutes long when "
            f"they end at {clock_text(peak.cell_starts[peak.slots])}. Give more slots, and check that the "
            "demand is that of one peak and that capacities and background flows are hourly."
        )
    return warnings
