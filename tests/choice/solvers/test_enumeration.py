"""Random small networks against route enumeration, and every fast method against the recursion."""

import numpy as np
import pytest
from pytest import approx
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path
from scipy.stats import chisquare

import distroute
from distroute import NoSolutionError, Scenario
from distroute.choice.reading import read_demand
from distroute.choice.settings import ChoiceSettings
from distroute.choice.solvers import plan as planning
from distroute.choice.solvers.sparse_lu import factor
from tests.choice.oracle import Oracle, flows_of, grid, random_links, random_turns

BOUNDS = ({"cost": "link_count", "budget": 8}, {"cost": "time", "budget": 13.1, "step": 0.4})
FURTHER = (
    {"cost": "toll", "budget": 3},
    {"cost": "sharp", "budget": 1},
    {"cost": "energy", "budget": 4},
    {"cost": "energy", "budget": 3, "floor_at_zero": False},
    {"cost": "energy", "budget": 3, "floor_at_zero": False, "reset_nodes": ["2"]},
    {"cost": "time", "budget": 4, "step": 0.5, "reset_nodes": ["1", "3"]},
)


def random_case(seed):
    random = np.random.default_rng(seed)
    links = random_links(random)
    further = [FURTHER[i] for i in random.choice(len(FURTHER), seed % 3, replace=False)]
    model = {
        "beta": dict(zip(("time", "toll", "sharp"), random.normal(size=3).tolist(), strict=True)),
        "omega": {"toll": random.normal(0, 0.3)} if random.random() < 0.4 else {},
        "mu": random.uniform(0.5, 2),
        "destination": ("absorb", "pass")[random.integers(2)],
        "first_link": ("chosen", "given")[random.integers(2)],
        "constraints": [*further, BOUNDS[random.integers(2)]],
    }
    origin = {"origin_link" if model["first_link"] == "given" else "origin_node": str(random.integers(5))}
    turns, goal = random_turns(random, links), str(random.integers(5))
    pair = origin | {"destination_node": goal}
    return {"links": links, "turns": turns}, model, pair, Oracle(links, turns, model, goal, **origin)


def as_trips(routes):
    return [{"trip_id": number, "link_ids": " ".join(route)} for number, route in enumerate(routes)]


@pytest.mark.parametrize("seed", range(40))
def test_prediction_and_likelihood_match_enumeration(seed):
    tables, model, pair, oracle = random_case(seed)
    routes = oracle.routes()
    if not routes:
        with pytest.raises(NoSolutionError, match="no_feasible_route"):
            distroute.choice_predict(Scenario(**tables), **model, **pair)
        return
    result = distroute.choice_predict(Scenario(**tables), **model, **pair, routes=10_000)
    probability = {route: np.exp(log) for route, (_, log) in routes.items()}
    if not model["omega"]:
        assert result.log_z == approx(np.logaddexp.reduce([u / model["mu"] for u, _ in routes.values()]))
    assert result.value == approx(oracle.value(oracle.start))
    assert result.route_count == len(routes)
    found = {tuple(ids.split()): p for ids, p in result.routes["link_ids", "probability"].rows()}
    assert found == approx(probability)
    assert (np.diff(result.routes["log_probability"]) <= 1e-12).all()
    flows = flows_of(probability)
    assert result.link_flows["flow"].to_list() == approx([flows[k] for k in result.link_flows["link_id"]])
    assert result.expected_log_likelihood == approx(sum(p * np.log(p) for p in probability.values()))
    assert result.pairs["expected_time"][0] == approx(result.expected_attributes["time"])

    taken = list(routes)[:: len(routes) // 7 + 1]
    fit = distroute.choice_estimate(
        Scenario(**tables, trips=as_trips(taken)), **model, free=[], compare=False
    )
    assert fit.trip_likelihoods["log_likelihood"].to_list() == approx(
        [routes[r][1] for r in taken], abs=1e-11
    )
    for name, slope in fit.gradient.items():
        group, _, key = name.rpartition(".")
        sides = []
        for change in (1e-5, -1e-5):
            moved = model | {
                group or "beta": model[group or "beta"] | {key: model[group or "beta"][key] + change}
            }
            there = Oracle(*tables.values(), moved, oracle.goal, oracle.origin, oracle.given).routes()
            sides.append(sum(there[route][1] for route in taken))
        assert slope == approx((sides[0] - sides[1]) / 2e-5, abs=1e-6)


@pytest.mark.parametrize("seed", [seed for seed in range(10) if len(random_case(seed)[3].routes()) > 3])
def test_simulated_routes_have_the_enumerated_distribution(seed):
    tables, model, pair, oracle = random_case(seed)
    result = distroute.choice_simulate(Scenario(**tables), **model, **pair, trips=20_000, seed=seed)
    drawn = result.trips.group_by("trip_id").agg("link_id")["link_id"].list.join(" ").value_counts()
    counts = dict(drawn.rows())
    expected = {" ".join(route): 20_000 * np.exp(log) for route, (_, log) in oracle.routes().items()}
    assert counts.keys() <= expected.keys()
    common = [route for route in expected if expected[route] > 10]
    observed, wanted = ([counts.get(r, 0) for r in common], [expected[r] for r in common])
    assert len(common) > 1
    assert chisquare(observed, wanted, sum_check=False).pvalue > 1e-4


def test_unconstrained_trips_that_are_on_time_follow_the_constrained_model():
    model = {"beta": {"time": -0.9, "u_turn": -1}, "origin_node": 0, "destination_node": 8}
    trips = distroute.choice_simulate(grid(3), **model, trips=40_000).trips
    times = dict(grid(3).table("links").frame.select("link_id", "time").cast(str).rows())
    drawn = trips.group_by("trip_id").agg("link_id")["link_id"].list.join(" ").value_counts().rows()
    on_time = {route: n for route, n in drawn if sum(float(times[k]) for k in route.split()) <= 9}
    deadline = {"cost": "time", "budget": 9, "step": 0.5}
    routes = distroute.choice_predict(grid(3), **model, constraints=deadline, routes=1000).routes
    assert sum(on_time.values()) < 38_000
    observed = [on_time.get(route, 0) for route in routes["link_ids"]]
    assert chisquare(observed, routes["probability"] * sum(on_time.values())).pvalue > 1e-4


DEMAND = [
    {"origin": o, "destination": d, "volume": 1 + o, "limit": 24 + o} for o in (0, 7, 12) for d in range(25)
]
BATTERY = {"cost": "time", "budget": 7, "step": 0.5, "reset_nodes": [6, 8, 12, 16, 18]}


@pytest.mark.parametrize("destination", ["absorb", "pass"])
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("factors", {}),
        ("sweep", {"constraints": {"cost": "time", "budget": "limit", "step": 0.5}}),
        ("sweep", {"constraints": {"cost": "link_count", "budget": 200}, "beta": {"time": 1.5}}),  # e^900
        ("iteration", {"constraints": BATTERY}),
        ("iteration", {"constraints": [BATTERY, {"cost": "link_count", "budget": "limit"}]}),
        ("nested", {"omega": {"green": -0.5}}),
        ("nested", {"omega": {"green": 0.5}, "constraints": {"cost": "link_count", "budget": 11}}),
    ],
)
def test_each_fast_method_agrees_with_the_recursion(method, settings, destination, monkeypatch):
    options = ChoiceSettings(
        **{"beta": {"time": -0.9, "left_turn": -0.5}} | settings, destination=destination
    )
    loading = read_demand(grid(demand=DEMAND), options)
    plans = [planning.make_plan(loading.model, loading.journeys, 1e9, exact=exact) for exact in (True, False)]
    point = loading.model.at(loading.coefficients)
    exact = planning.Solver(plans[0])(point, loading.volume)
    monkeypatch.delattr(planning, "solve_log_domain")
    fast = planning.Solver(plans[1])(point, loading.volume)
    assert plans[1].method == method
    assert fast.value == approx(exact.value, rel=1e-11)
    assert fast.use == approx(exact.use, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("fast", [True, False])
def test_nested_gradient_with_cycles_matches_differences(fast, monkeypatch):
    beta = {"time": -1.0, "u_turn": -1.0}
    trips = distroute.choice_simulate(grid(demand=DEMAND), beta=beta, destination="pass", trips=50).trips
    if not fast:
        monkeypatch.setattr(planning, "solve_nested", lambda *arguments: None)

    def at(time, green):
        model = {"beta": beta | {"time": time}, "omega": {"green": green}, "destination": "pass"}
        return distroute.choice_estimate(grid(trips=trips), **model, free=[])

    slopes = [
        (at(-1 + t, 0.2 + g).log_likelihood - at(-1 - t, 0.2 - g).log_likelihood) / 2e-5
        for t, g in np.eye(2) * 1e-5
    ]
    assert [at(-1, 0.2).gradient[name] for name in ("time", "omega.green")] == approx(slopes, rel=1e-6)
    plain = distroute.choice_estimate(grid(trips=trips), beta=beta, destination="pass", free=[])
    assert at(-1, 0).log_likelihood == approx(plain.log_likelihood, rel=1e-12)


def dense_system(oracle):
    """M and b on the states that are reachable and can reach the destination; the start comes first."""
    states, entries = [oracle.start], []
    for state in states:
        for after, utility in oracle.options(state):
            states += [after] * (after is not None and after not in states)
            entries.append((states.index(state), states.index(after) if after else -1, utility))
    matrix = np.zeros((len(states) + 1,) * 2)
    for row, column, utility in entries:
        matrix[row, column] = np.exp(utility / oracle.model["mu"])
    live = np.flatnonzero(np.isfinite(shortest_path(matrix.T > 0, indices=len(states)))[:-1])
    return matrix[np.ix_(live, live)], matrix[live, -1], 0 in live


@pytest.mark.parametrize("seed", [*range(100, 125), 518])
def test_models_with_cycles_match_a_dense_solve_and_its_spectral_radius(seed):
    tables, model, pair, oracle = random_case(seed)
    model["omega"], model["beta"]["time"] = {}, model["beta"]["time"] - 0.7
    model["constraints"] = [rule for rule in model["constraints"][:-1] if "floor_at_zero" not in rule]
    oracle = Oracle(*tables.values(), model, oracle.goal, oracle.origin, oracle.given)
    matrix, stops, feasible = dense_system(oracle) if oracle.start else (None, None, False)
    if not feasible or np.abs(np.linalg.eigvals(matrix)).max() >= 1:
        with pytest.raises(NoSolutionError, match="diverges" if feasible else "no_feasible_route"):
            distroute.choice_predict(Scenario(**tables), **model, **pair)
        return
    result = distroute.choice_predict(Scenario(**tables), **model, **pair)
    inverse = np.linalg.inv(np.eye(len(matrix)) - matrix)
    z = inverse @ stops
    assert result.log_z == approx(np.log(z[0]), abs=1e-9)
    assert result.link_flows["flow"].sum() == approx(inverse[0] @ z / z[0] - (oracle.given is None))


def test_pivots_tell_the_spectral_radius_even_of_singular_systems():
    random = np.random.default_rng(0)
    for _ in range(300):
        matrix = random.choice([0, 1, 0.5, 0.3], (12, 12), p=[0.88, 0.04, 0.04, 0.04])
        radius = np.abs(np.linalg.eigvals(matrix)).max()
        assert (factor(csr_array(matrix)) is None) == (radius > 1 - 1e-7)
