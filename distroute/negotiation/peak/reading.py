"""From the settings and the scenario to the slots of a peak, and what the model cannot take."""

import math
from dataclasses import replace

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.io.clock import DAY, clock_minutes, clock_text
from distroute.io.diagnostics import counted
from distroute.io.tables import Table
from distroute.negotiation.peak.schedule import Peak
from distroute.negotiation.peak.settings import MOST_SLOTS, PeakSettings
from distroute.network.costs import LinkCosts
from distroute.network.routes import RouteSet

_BEFORE_MINUTES, _AFTER_MINUTES = 50, 30  # that the default slots leave around the preferred arrivals
_SPARE_MINUTES = 120  # of cells, for the delay of those who leave last
_UNLIMITED = 1e9  # vehicles an hour


def queue_costs(links: Table, costs: LinkCosts) -> LinkCosts:
    """The costs with a capacity for every link. One that was given none never queues."""
    links.reject(
        np.asarray(costs.polynomial.any(axis=1)),
        "polynomial",
        "has no place in the peak, whose links queue; give the link a free_flow_time and an hourly capacity",
    )
    return replace(costs, capacity=np.where(links.floats("capacity") > 0, costs.capacity, _UNLIMITED))


def read_peak(
    settings: PeakSettings,
    minute: float,
    costs: LinkCosts,
    routes: RouteSet,
    listed: tuple[float, float] | None,
) -> Peak:
    """`listed` are the first and the last arrival in a table of users."""
    free_flow = routes.along(costs.free_flow_time) / minute
    longest = float(np.minimum.reduceat(free_flow, routes.pair_start[:-1]).max())
    slot = settings.slot
    first, mode, last = (listed[0], sum(listed) / 2, listed[1]) if listed else settings.arrival_minutes
    if settings.first_slot is None:
        first_slot = slot * math.floor(round((first - _BEFORE_MINUTES - longest) / slot, 6))
    else:
        first_slot = clock_minutes(settings.first_slot)
        first_slot -= DAY * round((first_slot - first) / DAY)
    slots = settings.slots or math.ceil(round((last + _AFTER_MINUTES - first_slot) / slot, 6))
    end = first_slot + slots * slot
    wished = f"the preferred arrivals, from {clock_text(first % DAY)} to {clock_text(last % DAY)}"
    if first_slot >= last or end + longest <= first - _BEFORE_MINUTES:
        raise InputError(
            f"peak: slots from {clock_text(first_slot % DAY)} miss {wished}; change first_slot and slots, or "
            "leave them out"
        )
    if end - first_slot > DAY or slots > MOST_SLOTS:
        raise InputError(
            f"peak: {slots:,} slots of {slot:g} minutes are more than a day, or than {MOST_SLOTS:,}, for "
            f"{wished} and trips of up to {longest:,.0f} minutes; check those and time_unit, or give slots"
        )
    return Peak(
        first_slot=first_slot % DAY,
        slot_minutes=slot,
        slots=slots,
        cells=slots + math.ceil((1.5 * longest + _SPARE_MINUTES) / slot),
        minute=minute,
        early=settings.early,
        late=settings.late,
        nesting=settings.nesting,
        offers=settings.offers,
        demand_hedge=settings.demand_hedge,
        arrivals=(first, mode, last),
    )


def refuse_endless_queues(
    links: Table, costs: LinkCosts, routes: RouteSet, users: Floats, peak: Peak
) -> None:
    """Name the links that cannot serve the trips that have no way round them, however those are timed.

    `users` are by pair, and `costs` are scaled to them.
    """
    keys = np.repeat(routes.pair, np.diff(routes.route_start)) * routes.link_count + routes.links
    keys, sharing = np.unique(keys, return_counts=True)
    pair, link = np.divmod(keys, routes.link_count)
    forced = np.bincount(link, users[pair] * (sharing >= np.diff(routes.pair_start)[pair]), routes.link_count)
    open_hours = peak.cells * peak.slot_minutes / 60
    hours = (forced + costs.background * open_hours * (forced > 0)) / costs.capacity
    if hours.max() <= open_hours:
        return
    worst = int(hours.argmax())
    others = int((hours > open_hours).sum()) - 1
    likewise = f" (likewise {counted(others, 'more link')})" if others else ""
    need = f"the trips that must take it would need {hours[worst]:,.1f} hours{likewise}"
    if hours[worst] > 24:
        cause = f"cannot be a flow an hour: {need}. The peak needs capacities in vehicles an hour"
    else:
        cause = (
            f"gives a queue that outlasts the slots: {need}, and the slots last "
            f"{peak.slots * peak.slot_minutes / 60:.1f}. Check that the demand is that of one peak and that "
            "capacities and background flows are hourly, or give more slots"
        )
    raise links.error(worst, f"capacity {links.shown('capacity', worst)} {cause}")
