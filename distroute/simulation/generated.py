"""A mesoscopic SUMO scenario for a result that did not come from one."""

import numpy as np

from distroute.io.formats.sumo import mesoscopic
from distroute.io.formats.sumo.departures import Departures
from distroute.io.formats.xml_elements import attribute_text
from distroute.network.route_loading import route_totals
from distroute.simulation.problem import FIXED_ROUTES, FIXED_TRIPS, Cars, Experiment, StaticFlows, Verbatim
from distroute.simulation.settings import SimulateSettings


def generated_experiment(flows: StaticFlows, settings: SimulateSettings) -> Experiment:
    """Each pair's vehicles leave evenly over the period, or in a peak as they choose.

    Background flow drives its one link.
    """
    peak = flows.peak
    total = float(flows.volume.sum())
    period = peak.seconds if peak else settings.period
    begin = peak.begin if peak else 0.0
    share = min(settings.max_vehicles / (total + flows.costs.background.sum()), 1.0)
    roads = mesoscopic.MesoscopicNetwork(
        flows.network, flows.costs.scaled(share), flows.unit_seconds, period, begin
    )
    notes = roads.notes()
    if share < 1:
        notes.append(
            f"only {share:.1%} of the demand was simulated, on capacities scaled down with it, which makes "
            "queues coarser; raise --max-vehicles for all of it"
        )
    counts, car = mesoscopic.whole_vehicles(share * flows.volume), attribute_text({"type": mesoscopic.CAR})
    traffic: list[Cars | Verbatim] = [
        Cars(str(pair + 1), True, Departures(begin, count, period / count, "spread"), ((pair, 1.0),), car)
        for pair, count in enumerate(counts.tolist())
        if count
    ]
    background = roads.background_flows()
    traffic += [Verbatim(time, xml) for time, xml, _ in background]
    longest = float(route_totals(flows.routes, roads.seconds).max())
    # Far above capacity, full links would lock each other for good. So they get room for the queues to come.
    load = share * (flows.link_flow.max(axis=0) + flows.costs.background)
    overload = max(float((load / roads.capacity).max()) * 3600 / period, 1.0)
    end = np.ceil(begin + period + longest + settings.overtime)
    options = mesoscopic.OPTIONS | {"end": f"{end:.0f}", "insertion-checks": "none"}
    if peak:
        options["begin"] = f"{begin:.0f}"
        queue = share * peak.longest_queue
        hold = "an hour"
        room = "Each link has room for the longest queue that the model gives it."
        leave = "within their slots"
    else:
        queue = load * (1 - 1 / overload)
        hold = f"per {period:,.0f} seconds"
        room = (
            f"Links have room for at least {1 - 1 / overload:.0%} of their flow, the share that must wait on "
            "the most overloaded one."
        )
        leave = "over that time"
    return Experiment(
        flows=flows,
        edges=list(roads.edge_ids),
        files=roads.files(queue=queue),
        options=options,
        definitions=mesoscopic.VEHICLE_TYPES,
        traffic=traffic,
        stand_ins=sum(count for *_, count in background),
        generated=True,
        demand_share=share,
        assumptions=(
            FIXED_TRIPS if peak else FIXED_ROUTES,
            f"Each link is a queue with its free-flow time, at {flows.unit_seconds:g} seconds to the time "
            f"unit, and with its capacity {hold}. Junctions delay nobody, but queues spill back. {room}",
            f"The {share * total:,.0f} trips leave evenly {leave}, into an empty network.",
        ),
        notes=tuple(notes),
    )
