"""A dense solver that shares nothing with the product: every state, every toll vector, one LP."""

from itertools import product

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.optimize import linprog
from scipy.special import softmax
from scipy.stats import multinomial, multivariate_normal

BRAESS = {
    "links": {"1-2": [0, 0.6], "2-4": [2, 0.1], "2-3": [0.3, 0.1], "1-3": [1.5, 0.2], "3-4": [0, 0.5]},
    "routes": [["1-2", "2-4"], ["1-2", "2-3", "3-4"], ["1-3", "3-4"]],
    "travellers": 8,
    "theta": 0.5,
    "toll_levels": [0, 1, 3],
}


def probit_shares(cost, sigma):
    size = len(cost) - 1
    if not size:
        return np.ones(1)
    noise = sigma**2 * (np.eye(size) + 1)
    return np.array(
        [multivariate_normal.cdf(np.delete(cost, i) - cost[i], cov=noise) for i in range(size + 1)]
    )


class Dense:
    def __init__(self, settings):
        links, routes, levels = settings["links"], settings["routes"], settings["toll_levels"]
        self.settings, self.weights = settings, settings.get("memory_weights", [1])
        self.groups = settings.get("groups") or [{"n": settings["travellers"], "routes": range(len(routes))}]
        self.demand = np.array(
            [next(g["n"] for g in self.groups if r in g["routes"]) for r in range(len(routes))]
        )
        self.days = np.array(
            [
                x
                for x in product(*(range(n + 1) for n in self.demand))
                if all(sum(x[r] for r in g["routes"]) == g["n"] for g in self.groups)
            ]
        )
        uses = np.array([[route.count(link) for link in links] for route in routes])
        times = [
            polyval(flow, terms) for flow, terms in zip((self.days @ uses).T, links.values(), strict=True)
        ]
        self.times = (uses @ times).T
        self.states = list(product(range(len(self.days)), repeat=len(self.weights)))
        self.today = np.array([state[0] for state in self.states])
        self.tstt = (self.days * self.times).sum(axis=1)[self.today]
        self.hits = (self.days[self.today] == settings.get("target_state", -1)).all(axis=1)
        tolled = settings.get("tolled_links")
        paid = uses[:, [list(links).index(link) for link in tolled]] if tolled else np.eye(len(routes))
        self.tolls = [paid @ u for u in product(levels, repeat=paid.shape[1])]

    def step(self, state, tolls):
        """The distribution of the next state, and the expected revenue."""
        cost, shares = self.weights @ self.times[list(state)] + tolls, np.empty(len(tolls))
        law, row = np.ones(len(self.days)), np.zeros(len(self.states))
        for group in self.groups:
            own, sigma = list(group["routes"]), self.settings.get("probit_sigma")
            q = probit_shares(cost[own], sigma) if sigma else softmax(-self.settings["theta"] * cost[own])
            shares[own] = q = q / q.sum()
            law *= multinomial.pmf(self.days[:, own], group["n"], q)
        row[[self.states.index((day, *state[:-1])) for day in range(len(law))]] = law
        return row, self.demand @ (shares * tolls)

    def cost(self):
        deviation = (self.tstt - self.tstt.min()) ** 2
        by_name = {"tstt": self.tstt, "target": -1.0 * self.hits, "reliability": deviation}
        return by_name[self.settings.get("objective", "tstt")]

    def choices(self):
        """For every state and allowed toll vector: the state, the next state's law and the revenue."""
        free = self.hits & self.settings.get("no_toll_at_target", False)
        found = [
            (index, *self.step(state, tolls))
            for index, state in enumerate(self.states)
            for tolls in ([0 * self.tolls[0]] if free[index] else self.tolls)
        ]
        return map(np.array, zip(*found, strict=True))

    def optimum(self):
        """The least average cost, by the LP over frequencies; None if the floor cannot be met."""
        state, law, revenue = self.choices()
        balance = np.vstack([(np.eye(law.shape[1])[state] - law).T[1:], np.ones(len(state))])
        floor = self.settings.get("min_revenue", revenue.min() - 1)
        return linprog(self.cost()[state], [-revenue], [-floor], balance, np.eye(len(balance))[-1]).fun

    def numbers(self, table):
        """The state of each row of a table, by its counts."""
        number = {tuple(day): index for index, day in enumerate(self.days)}
        counts = table.select("^count_.*$").to_numpy().reshape(len(table), len(self.weights), -1)
        return [self.states.index(tuple(number[tuple(day)] for day in days)) for days in counts]

    def chain(self, policy):
        """The matrix and revenues of a `policy` table."""
        matrix, revenue = np.zeros((len(self.states),) * 2), np.zeros(len(self.states))
        for state, tolls, chance in zip(
            self.numbers(policy), policy.select("^toll_.*$").to_numpy(), policy["probability"], strict=True
        ):
            row, earned = self.step(self.states[state], tolls)
            matrix[state] += chance * row
            revenue[state] += chance * earned
        return matrix, revenue


def stationary(matrix):
    return np.linalg.solve(np.eye(len(matrix)) - matrix.T + 1, np.ones(len(matrix)))


def random_settings(seed):
    """A small problem with a random mixture of the variants."""
    random = np.random.default_rng(seed)
    shapes = [[(5, 2)], [(3, 3)], [(2, 4)], [(2, 2), (2, 2)], [(3, 2), (2, 1)], [(2, 2)]]
    shape = shapes[seed % len(shapes)]
    count = sum(routes for _, routes in shape)
    order = iter(random.permutation(count).tolist())
    groups = [{"n": n, "routes": [next(order) for _ in range(routes)]} for n, routes in shape]
    names = [f"own {r}" for r in range(count)] + ["shared"]
    target = np.zeros(count, dtype=int)
    for group in groups:
        target[group["routes"]] = random.multinomial(
            group["n"], [1 / len(group["routes"])] * len(group["routes"])
        )
    settings = {
        "links": {name: random.uniform([0, -0.3, 0], [2, 1, 0.1]).tolist() for name in names},
        "routes": [[names[r], *["shared"] * int(r == 0 or random.random() < 0.4)] for r in range(count)],
        "groups": groups,
        "toll_levels": sorted(random.uniform(-2, 2, 2 if count > 2 else 3).round(1).tolist()),
        "objective": str(random.choice(["tstt", "tstt", "target", "reliability"])),
        "target_state": target.tolist(),
        "no_toll_at_target": bool(random.random() < 0.3),
    }
    probit = count < 4 and random.random() < 0.4
    settings |= {"probit_sigma": random.uniform(1.5, 3)} if probit else {"theta": random.uniform(0.2, 0.8)}
    if random.random() < 0.3:
        settings["tolled_links"] = [names[-1], names[1]]
    if shape == shapes[-1]:
        settings["memory_weights"] = random.dirichlet(np.ones(random.integers(2, 4))).tolist()
    if random.random() < 0.5:
        settings["min_revenue"] = groups[0]["n"] * (max(settings["toll_levels"]) - random.uniform(-0.1, 0.5))
    return settings
