"""Small scenarios, and a slow, plain model of them that shares no code with the package."""

import json
import subprocess
import sys

import numpy as np
import polars as pl
from scipy.optimize import fsolve
from scipy.special import softmax

import distroute

TINY = {
    "links": "link_id,from_node_id,to_node_id,free_flow_time,capacity,bpr_alpha,bpr_beta\n"
    "a,1,2,4,1.2,0.5,4\nb,1,2,9,4,0.15,4\nc,2,3,3,1.5,0.5,4\nd,1,3,14,5,0.15,4\n",
    "users": "user_id,origin,destination,alpha,beta\n"
    "ann,1,3,1,0.15\nbo,1,3,2,0.22\ncy,2,3,3,0.2\ndi,1,2,4,0.18\n",
    "sites": "group,node_id,weight\njobs,3,1\n",
}


def write_tiny(folder, **changed):
    folder.mkdir(exist_ok=True)
    for name, text in (TINY | changed).items():
        if text is not None:
            (folder / f"{name}.csv").write_text(text)
    return folder


def random_scenario(seed, users=40):
    """A ring with chords and parallel links, mixed cost forms, background flow and overlapping sites."""
    random = np.random.default_rng(seed)
    nodes = int(random.integers(4, 8))
    ends = [(n, (n + 1) % nodes) for n in range(nodes)]
    ends += [tuple(random.choice(nodes, 2, replace=False).tolist()) for _ in range(2 * nodes)]
    count = len(ends)
    links = pl.DataFrame(ends, ["from_node_id", "to_node_id"], orient="row").with_columns(
        link_id=np.arange(count),
        free_flow_time=random.uniform(1, 10, count) * (random.random(count) > 0.1),
        capacity=random.uniform(0.05, 0.3, count) * users,
        bpr_alpha=random.uniform(0, 1, count),
        bpr_beta=random.choice([1, 2.5, 4], count),
        background_flow=random.uniform(0, 0.05, count) * users,
        polynomial=pl.Series(
            [f"2 {8 / users} {20 / users**2}" if r < 0.2 else None for r in random.random(count)],
            dtype=pl.String,
        ),
    )
    pairs = np.array([random.choice(nodes, 2, replace=False) for _ in range(6)])[
        random.integers(6, size=users)
    ]
    people = {"user_id": np.arange(users), "origin": pairs[:, 0], "destination": pairs[:, 1]}
    people |= {"alpha": random.uniform(0, 10, users), "beta": random.uniform(0.05, 0.4, users)}
    sites = {"group": ["g", "g", "h"], "node_id": pairs[[0, 1, 1], 1], "weight": [0.7, 0.7, 0.3]}
    return distroute.Scenario(links=links, users=pl.DataFrame(people), sites=pl.DataFrame(sites))


def link_times(costs, flow):
    """From the parameters alone."""
    total = np.maximum(flow + costs.background, 0)
    polynomial = sum(term * total**power for power, term in enumerate(costs.polynomial.T))
    return costs.free_flow_time * (1 + costs.alpha * (total / costs.capacity) ** costs.beta) + polynomial


class PlainModel:
    """Section by section from the model's statement, with dense arrays and a general root finder."""

    def __init__(self, result):
        problem = self.problem = result.problem
        routes = problem.routes
        self.incidence = routes.incidence.toarray()
        pair = np.repeat(np.arange(routes.pair_count), problem.users.counts)
        self.open = routes.pair[None, :] == pair[:, None]
        self.members = [np.isin(routes.destination[pair], site.nodes) for site in problem.sites]
        self.baseline = self.costs(
            np.zeros(routes.route_count), result.link_flows["baseline_flow"].to_numpy()
        )
        self._flow = result.link_flows["flow"].to_numpy()

    def choices(self, offers, route_time):
        return softmax(
            np.where(self.open, offers - np.outer(self.problem.users.beta, route_time), -np.inf), axis=1
        )

    def costs(self, offers, guess=None):
        def route_time(flow):
            return self.incidence @ link_times(self.problem.costs, flow)

        def excess(flow):
            return flow - self.choices(offers, route_time(flow)).sum(axis=0) @ self.incidence

        # The fixed point is unique, so the guess can only save time.
        self._flow = fsolve(excess, self._flow if guess is None else guess, xtol=1e-13, full_output=True)[0]
        assert np.abs(excess(self._flow)).max() < 1e-8, "the plain model found no equilibrium"
        chosen = self.choices(offers, route_time(self._flow))
        trip = chosen @ route_time(self._flow)
        gaps = [((trip[who][:, None] - trip[who]) ** 2).sum() for who in self.members]
        return trip.sum(), chosen.sum(axis=0) @ offers, np.dot([s.weight for s in self.problem.sites], gaps)

    def objective(self, offers, guess=None):
        (time, paid, inequity), (time0, _, inequity0) = self.costs(offers, guess), self.baseline
        unfairness = self.problem.equity_weight * inequity / inequity0 if inequity0 > 1e-9 else 0
        return (time + paid / self.problem.value_of_time) / time0 + unfairness


def check_offers(data, scenario, result):
    """The verdict of the auditor that comes with the reference data."""
    command = [sys.executable, data / "tools" / "check_offers.py", scenario, result / "offers.csv"]
    return json.loads(subprocess.run(command, capture_output=True, text=True).stdout)
