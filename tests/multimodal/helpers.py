"""Random multimodal cities, and checks that use only a result's tables."""

import numpy as np
import polars as pl

import distroute

COLUMNS = ["from_node_id", "to_node_id", "mode", "free_flow_time", "capacity", "fare"]


def run_city(tables, **settings):
    return distroute.multimodal(distroute.Scenario(**tables), **{"workers": 0, **settings})


def tables_of(links, demand):
    return {
        "links": pl.DataFrame(links, COLUMNS, orient="row").with_row_index("link_id"),
        "demand": pl.DataFrame(demand, ["origin", "destination", "volume"], orient="row"),
    }


def random_city(seed, nodes=5):
    """A two-way ring road with a chord, a rail line and a ferry."""
    random, links = np.random.default_rng(seed), []
    for a, b in [*((n, (n + 1) % nodes) for n in range(nodes)), (0, 2)]:
        for ends in ((a, b), (b, a)):
            links.append((*map(str, ends), "mod", random.uniform(4, 10), random.uniform(300, 900), 3.0))
    for mode in ("rail", "ferry"):
        stops = list(map(str, random.choice(nodes, 2, replace=False)))
        for here, there in (stops, stops[::-1]):
            links.append((here, mode + here, "board", 2.0, None, 2.0))
            links.append((mode + here, mode + there, mode, random.uniform(6, 14), None, 0.0))
            links.append((mode + here, here, "alight", 1.0, None, 0.0))
    origins = random.permutation(nodes)[:3]
    demand = [
        (str(o), str((o + random.integers(1, nodes)) % nodes), random.uniform(300, 1200)) for o in origins
    ]
    return tables_of(links, demand)


def imbalance(result):
    """The most vehicles that any node gains or loses."""
    net = {}
    for link in result.link_flows.iter_rows(named=True):
        assert link["empty_flow"] >= 0 and (link["mode"] == "mod" or link["empty_flow"] == 0)
        for end, sign in (("from_node_id", -1), ("to_node_id", 1)):
            vehicles = (link["flow"] + link["empty_flow"]) * (link["mode"] == "mod")
            net[link[end]] = net.get(link[end], 0) + sign * vehicles
    return max(map(abs, net.values()))


def logit_at(result, tables, beta, *, empties_congest):
    """Route utilities and shares at the BPR times of the result's own flows, with both betas at `beta`."""
    links, routes = result.link_flows, result.route_flows
    load = links["flow"] + links["empty_flow"] * empties_congest
    time = tables["links"]["free_flow_time"] * (
        1 + 0.15 * (load / tables["links"]["capacity"]).fill_null(0) ** 4
    )
    disutility = beta * (time + links["fare"]).to_numpy()
    utility = [-disutility[list(map(int, cell.split()))].sum() for cell in routes["link_ids"]]
    weight = (pl.col("utility") - pl.col("utility").max()).exp()
    frame = routes.with_columns(utility=pl.Series(utility))
    return frame.with_columns(logit=(weight / weight.sum()).over("origin", "destination"))
