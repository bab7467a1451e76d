"""A scenario's model, and its journeys: a single pair, `demand.csv`, or those of `trips.csv`."""

import numpy as np

from distroute.arrays import Floats, Ints, sum_by
from distroute.choice.constraints import Resource, whole_costs
from distroute.choice.demand import JourneyDemand
from distroute.choice.inputs.attributes import Attributes
from distroute.choice.inputs.trips import check_trips, read_budgets, read_trips
from distroute.choice.problem import RecursiveLogit
from distroute.choice.settings import SCALE_PREFIX, ChoiceSettings, Constraint
from distroute.errors import InputError
from distroute.io.network_reader import note_odd_demand, read_pairs, read_volume
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.network.graph import Network


def read_model(attributes: Attributes, options: ChoiceSettings) -> RecursiveLogit:
    if not options.beta:
        raise InputError("beta is empty; give the coefficients, such as --beta time=-1, or --model RESULT")
    for name in options.beta:
        if name.startswith(SCALE_PREFIX):
            raise InputError(f"beta: {name!r} is a scale coefficient; set it in omega, without the prefix")
    moves = attributes.moves
    x = np.column_stack([attributes.of_moves(name, "beta") for name in options.beta])
    y = np.zeros((moves.place_count, len(options.omega)))
    for column, name in enumerate(options.omega):
        y[: moves.link_count, column] = attributes.of_links(name, "omega")
    resources = tuple(read_resource(constraint, attributes) for constraint in options.constraints)
    attributes.notes += [note for resource in resources for note in resource.notes()]
    return RecursiveLogit(
        moves, tuple(options.coefficients), x, y, options.mu, options.destination == "absorb", resources
    )


def read_resource(constraint: Constraint, attributes: Attributes) -> Resource:
    network, name = attributes.network, constraint.cost
    for node in constraint.reset_nodes:
        if node not in network.node_index:
            raise InputError(f"constraints: reset node {node!r} is not a node of the network")
    resets = np.isin(network.head, [network.node_index[node] for node in constraint.reset_nodes])
    is_turn = attributes.is_turn(name, "constraints")
    costs = (attributes.of_moves if is_turn else attributes.of_links)(name, "constraints")
    units, grain, rounded = whole_costs(costs, constraint.step)
    if is_turn:
        return Resource(constraint, grain, units, np.zeros(network.link_count, np.int64), resets, rounded)
    return Resource(constraint, grain, units[attributes.moves.target], units, resets, rounded)


def read_demand(scenario: Scenario, options: ChoiceSettings) -> JourneyDemand:
    attributes = Attributes(scenario, origins=options.first_link == "chosen")
    network, model = attributes.network, read_model(attributes, options)
    observed, intrazonal = None, 0.0
    if options.destination_node is not None:
        place, destination = _single_pair(options, network, model)
        budgets, volume = read_budgets(None, model, 1), np.ones(1)
    elif (table := scenario.optional("demand")) is not None:
        place, destination, budgets, volume, intrazonal = _demand_rows(table, network, model)
        if not model.given:
            note_odd_demand(scenario, table, network, *read_pairs(table, network), read_volume(table))
    elif (table := scenario.optional("trips")) is not None:
        observed = check_trips(read_trips(table, network, model), network, model)
        attributes.notes += observed.require_feasible(drop=options.drop_infeasible)
        place, destination = observed.journeys.place, observed.journeys.destination
        budgets, volume = observed.trips.budgets[observed.feasible], np.ones(len(place))
    else:
        raise InputError(
            f"{scenario.name}: demand.csv is missing; add it, or give --origin-node and --destination-node"
        )
    rows, pair = np.unique(np.column_stack([place, destination, budgets]), axis=0, return_inverse=True)
    reported = dict(zip(options.beta, model.x.T, strict=True))
    for name in (constraint.cost for constraint in options.constraints if constraint.cost not in reported):
        reported[name] = attributes.of_moves(name, "constraints")
    return JourneyDemand(
        network,
        model,
        np.array(list(options.coefficients.values())),
        reported,
        model.journeys(rows[:, 0].astype(np.int64), rows[:, 1].astype(np.int64), rows[:, 2:]),
        rows[:, 2:],
        sum_by(pair.ravel(), volume, len(rows)),
        tuple(dict.fromkeys(attributes.notes)),
        intrazonal,
        observed=observed,
    )


def _single_pair(options: ChoiceSettings, network: Network, model: RecursiveLogit) -> tuple[Ints, Ints]:
    def find(setting: str, index: dict[str, int]) -> Ints:
        label = getattr(options, setting)
        if label not in index:
            raise InputError(f"{setting} = {label!r}: is not a {setting.split('_')[1]} of the network")
        return np.array([index[label]])

    if model.given and options.origin_link is None:
        raise InputError("first_link is 'given', so give origin_link, or set first_link to 'chosen'")
    if not model.given and options.origin_node is None:
        raise InputError("origin_link needs first_link = 'given'; set that, or give origin_node")
    if model.given:
        place = find("origin_link", network.link_index)
    else:
        place = network.link_count + find("origin_node", network.node_index)
    return place, find("destination_node", network.node_index)


def _demand_rows(
    table: Table, network: Network, model: RecursiveLogit
) -> tuple[Ints, Ints, Floats, Floats, float]:
    destination = table.positions("destination", network.node_ids, "node")
    volume = read_volume(table)
    if not model.given:
        place = network.link_count + table.positions("origin", network.node_ids, "node")
    elif table.has("origin_link"):
        place = table.positions("origin_link", network.link_ids, "link")
    else:
        raise InputError(
            f"{table.name}: first_link is 'given', so add a column origin_link, or give --first-link chosen"
        )
    intrazonal = place == network.link_count + destination
    keep = (volume > 0) & ~intrazonal
    if not keep.any():
        raise InputError(f"{table.name}: there is no demand between different zones")
    budgets = read_budgets(table, model, len(table))
    return place[keep], destination[keep], budgets[keep], volume[keep], float(volume[intrazonal].sum())
