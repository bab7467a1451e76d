"""A mesoscopic SUMO scenario for a result that did not come from one."""

import numpy as np

from distroute.io.formats.sumo import mesoscopic
from distroute.io.formats.sumo.departures import Departures
from distroute.io.formats.xml_elements import attribute_text
from distroute.network.route_loading import route_totals
from distroute.simulation.problem import FIXED_ROUTES, Cars, Experiment, StaticFlows, Verbatim
from distroute.simulation.settings import SimulateSettings


def generated_experiment(flows: StaticFlows, settings: SimulateSettings) -> Experiment:
    """Each pair's vehicles leave evenly over the period. Background flow drives its one link."""
    total, period = float(flows.volume.sum()), settings.period
    share = min(settings.max_vehicles / (total + flows.costs.background.sum()), 1.0)
    roads = mesoscopic.MesoscopicNetwork(flows.network, flows.costs.scaled(share), flows.unit_seconds, period)
    notes = roads.notes()
    if share < 1:
        notes.append(
            f"only {share:.1%} of the demand was simulated, on capacities scaled down with it, which makes "
            "queues coarser; raise --max-vehicles for all of it"
        )
    counts, car = mesoscopic.whole_vehicles(share * flows.volume), attribute_text({"type": mesoscopic.CAR})
    traffic: list[Cars | Verbatim] = [
        Cars(str(pair + 1), True, Departures(0.0, count, period / count, "spread"), ((pair, 1.0),), car)
        for pair, count in enumerate(counts.tolist())
        if count
    ]
    background = roads.background_flows()
    traffic += [Verbatim(begin, xml) for begin, xml, _ in background]
    longest = float(route_totals(flows.routes, roads.seconds).max())
    # Far above capacity, full links would lock each other for good. So they get room for the queues to come.
    load = share * (flows.link_flow.max(axis=0) + flows.costs.background)
    overload = max(float((load / roads.capacity).max()) * 3600 / period, 1.0)
    end = np.ceil(period + longest + settings.overtime)
    return Experiment(
        flows=flows,
        edges=list(roads.edge_ids),
        files=roads.files(queue=load * (1 - 1 / overload)),
        options=mesoscopic.OPTIONS | {"end": f"{end:.0f}", "insertion-checks": "none"},
        definitions=mesoscopic.VEHICLE_TYPES,
        traffic=traffic,
        stand_ins=sum(count for *_, count in background),
        generated=True,
        demand_share=share,
        assumptions=(
            FIXED_ROUTES,
            f"Each link is a queue with its free-flow time, at {flows.unit_seconds:g} seconds to the time "
            f"unit, and with its capacity per {period:,.0f} seconds. Junctions delay nobody, but queues "
            f"spill back. Links have room for at least {1 - 1 / overload:.0%} of their flow, the share that "
            "must wait on the most overloaded one.",
            f"The {share * total:,.0f} trips leave evenly over that time, into an empty network.",
        ),
        notes=tuple(notes),
    )
