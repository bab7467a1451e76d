"""The model written out literally, on dictionaries, and networks to try it on."""

import math
from collections import Counter
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

from distroute import Scenario

EXAMPLES = Path(__file__).parents[2] / "examples"
STOP = None


def random_links(random, nodes=5, extra=6):
    """A ring with chords, among them parallel links and self-loops."""
    ends = [(n, (n + 1) % nodes) for n in range(nodes)] + random.integers(nodes, size=(extra, 2)).tolist()
    return [
        {
            "link_id": str(number),
            "from_node_id": str(tail),
            "to_node_id": str(head),
            "time": float(random.uniform(1, 2.5)),
            "toll": int(random.integers(3)),
            "energy": int(random.integers(-2, 4)),
        }
        for number, (tail, head) in enumerate(ends)
    ]


def random_turns(random, links):
    pairs = [(k, a) for k, a in product(links, links) if k["to_node_id"] == a["from_node_id"]]
    return [
        {"from_link_id": k["link_id"], "to_link_id": a["link_id"], "sharp": int(random.random() < 0.4)}
        for k, a in pairs
        if random.random() < 0.9
    ]


def grid(side=5, seed=0, **tables):
    """Two-way streets; node y * side + x is at (x, y)."""
    random, cells = np.random.default_rng(seed), list(product(range(side), repeat=2))
    ends = [(i, j) for (i, a), (j, b) in product(enumerate(cells), repeat=2) if math.dist(a, b) == 1]
    links = [
        {
            "link_id": n,
            "from_node_id": i,
            "to_node_id": j,
            "time": random.integers(2, 7) / 2,
            "green": random.random(),
        }
        for n, (i, j) in enumerate(ends)
    ]
    nodes = [{"node_id": n, "x_coord": x, "y_coord": y} for n, (y, x) in enumerate(cells)]
    return Scenario(links=links, nodes=nodes, **tables)


class Oracle:
    """A state is (link or None at the origin node, tallies). Valid while a constraint bounds the routes."""

    def __init__(self, links, turns, model, goal, origin_node=None, origin_link=None):
        self.links = {link["link_id"]: link | {"link_count": 1} for link in links}
        self.turns = {(turn["from_link_id"], turn["to_link_id"]): turn for turn in turns}
        self.model, self.goal, self.origin, self.given = model, goal, origin_node, origin_link
        self.start = (None, (0,) * len(model["constraints"]))
        if origin_link is not None:
            self.start = self.advance(self.start, origin_link)
        self.value = cache(self.value)

    def attribute(self, name, before, link):
        return (
            self.links[link][name]
            if name in self.links[link]
            else self.turns.get((before, link), {name: 0})[name]
        )

    def advance(self, state, link):
        tallies = []
        for rule, tally in zip(self.model["constraints"], state[1], strict=True):
            step = rule.get("step", 1)
            tally += math.ceil(self.attribute(rule["cost"], state[0], link) / step - 1e-9)
            if tally > math.floor(rule["budget"] / step + 1e-9):
                return None
            tally = max(tally, 0) if rule.get("floor_at_zero", True) else tally
            tallies.append(0 if self.links[link]["to_node_id"] in rule.get("reset_nodes", ()) else tally)
        return link, tuple(tallies)

    def options(self, state):
        """(next state or STOP, utility)"""
        before = state[0]
        if before is not None and self.links[before]["to_node_id"] == self.goal:
            yield STOP, 0.0
            if self.model["destination"] == "absorb":
                return
        for link, row in self.links.items():
            allowed = row["from_node_id"] == self.origin if before is None else (before, link) in self.turns
            if allowed and (after := self.advance(state, link)):
                yield (
                    after,
                    sum(b * self.attribute(name, before, link) for name, b in self.model["beta"].items()),
                )

    def scale(self, state):
        exponent = (
            sum(w * self.links[state[0]][name] for name, w in self.model["omega"].items()) if state[0] else 0
        )
        return self.model["mu"] * math.exp(exponent)

    def value(self, state):
        if state is STOP:
            return 0.0
        worth = [(utility + self.value(after)) / self.scale(state) for after, utility in self.options(state)]
        return self.scale(state) * np.logaddexp.reduce(worth, initial=-np.inf)

    def routes(self):
        """Every feasible route as links: its utility, and the sum of its steps' log-probabilities."""
        found, stack = {}, [(self.start, (self.given,) if self.given else (), 0.0, 0.0)] if self.start else []
        while stack:
            state, links, total, log = stack.pop()
            for after, utility in self.options(state):
                if self.value(after) > -np.inf:
                    step = (utility + self.value(after) - self.value(state)) / self.scale(state)
                    if after is STOP:
                        found[links] = total, log + step
                    else:
                        stack.append((after, (*links, after[0]), total + utility, log + step))
        return found


def flows_of(probabilities):
    flows = Counter()
    for route, probability in probabilities.items():
        for link in route:
            flows[link] += probability
    return flows
