"""The operator's best rebalancing and fares: SLSQP over the riders' equilibrium, from several starts."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from distroute.arrays import Floats
from distroute.errors import InputError, NoSolutionError
from distroute.executor import Executor
from distroute.multimodal.problem import OperatingPlan, Problem
from distroute.multimodal.solvers.equilibrium import RiderEquilibrium
from distroute.multimodal.solvers.rebalancing import VehicleBalance
from distroute.progress import Progress

MAX_LINKS = 3000  # SLSQP and the derivatives are dense
_FEASIBLE = 1e-7  # of the largest demand, or of the fleet


@dataclass(frozen=True, eq=False)
class LocalOptimum:
    """Where one start ended."""

    plan: OperatingPlan
    objective: float
    balanced: bool
    feasible: bool
    converged: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class Optimum:
    best: LocalOptimum
    attempts: tuple[LocalOptimum, ...]

    @property
    def agreeing(self) -> int:
        worst = self.best.objective + 1e-6 * abs(self.best.objective)
        return sum(attempt.feasible and attempt.objective <= worst for attempt in self.attempts)


def optimise(problem: Problem, empty_weight: float, executor: Executor, progress: Progress) -> Optimum:
    links = problem.system.network.link_count
    if links > MAX_LINKS:
        raise InputError(
            f"the optimiser takes at most {MAX_LINKS:,} links and this network has {links:,}; "
            "aggregate it, or use method equilibrium"
        )
    attempts: list[LocalOptimum] = []
    progress("optimising", starts=0)
    for attempt in executor.map(
        _local_optimum, range(problem.settings.starts), executor.share(problem), empty_weight
    ):
        attempts.append(attempt)
        progress("optimising", starts=len(attempts), objective=attempt.objective)
    feasible = [attempt for attempt in attempts if attempt.feasible]
    if not feasible:
        raise _no_plan(problem, attempts)
    least = min(attempt.objective for attempt in feasible)
    # Among plans that differ by round-off, prefer one that met the optimality test.
    best = min(feasible, key=lambda a: (not (a.converged and a.objective <= least * (1 + 1e-7)), a.objective))
    return Optimum(best, tuple(attempts))


def _no_plan(problem: Problem, attempts: list[LocalOptimum]) -> NoSolutionError:
    roads, fleet = VehicleBalance(problem.system), problem.settings.fleet
    plans = [attempt.plan for attempt in attempts]
    if all(roads.min_cost_flow(plan.flow, plan.time) is None for plan in plans):
        return roads.imbalance_error(plans[0].flow)
    message, details = f"no feasible plan was found from {len(attempts)} starts", {}
    if fleet is None:
        return NoSolutionError(f"{message}; raise starts or max_iterations")
    least = _local_optimum(0, problem, None)
    if least.balanced:
        details = {"fewest_vehicles": least.plan.vehicles(problem.system.road)}
        message += (
            f": the fleet is {fleet:,g}, and the leanest plan found needs {details['fewest_vehicles']:,.1f}"
        )
    return NoSolutionError(f"{message}. Raise fleet, widen the fare bounds, or raise starts", details=details)


@dataclass(frozen=True, eq=False)
class _EquilibriumState:
    """The equilibrium under some decisions, with derivatives by the scaled decisions."""

    flow: Floats
    empty: Floats
    time: Floats
    fare: Floats
    d_flow: Floats  # (links, decisions), like the next
    d_time: Floats
    settled: bool


class OperatorProblem:
    """Empty flows on the roads, in `unit`s, then the free fares, in `fare_unit`s."""

    def __init__(self, problem: Problem):
        system = problem.system
        self.problem, self.riders, self.roads = problem, RiderEquilibrium(problem), VehicleBalance(system)
        self.links, self.split = np.arange(system.network.link_count), len(system.roads)
        self.fare_unit = 1 / (problem.settings.beta_fare or 1.0)
        self.d_empty, self.d_fare = np.zeros((2, len(self.links), self.split + len(system.priced)))
        self.d_empty[system.roads, np.arange(self.split)] = problem.unit
        self.d_fare[system.priced, self.split + np.arange(len(system.priced))] = self.fare_unit
        self.fixed_fare = np.where(self.d_fare.any(axis=1), 0.0, system.fare)
        self._last: tuple[Floats, _EquilibriumState] | None = None

    def bounds(self) -> Floats:
        # No road need carry more empty vehicles than all the riders' road legs leave behind.
        most = self.problem.system.demand.total * np.diff(self.problem.routes.route_start).max()
        empty = np.tile([0.0, most / self.problem.unit], (self.split, 1))
        return np.vstack([empty, self.problem.system.fare_bounds / self.fare_unit])

    def start(self, number: int) -> Floats:
        """Start 0 rebalances at least cost under today's fares; the others draw fares and road costs."""
        system, random = self.problem.system, np.random.default_rng([self.problem.settings.seed, number])
        fare, (low, high) = system.fare.copy(), system.fare_bounds.T
        fare[system.priced] = random.uniform(low, high) if number else np.clip(fare[system.priced], low, high)
        settled = self.riders.solve(fare)
        draws = (settled.time * random.lognormal(0, 0.5, len(fare)) for _ in range(3 if number else 0))
        empties = [self.roads.min_cost_flow(settled.flow, time) for time in [*draws] or [settled.time]]
        empty = np.mean([np.zeros(len(fare)) if found is None else found for found in empties], axis=0)
        return np.r_[empty[system.roads] / self.problem.unit, fare[system.priced] / self.fare_unit]

    def state(self, point: Floats) -> _EquilibriumState:
        if self._last is None or not np.array_equal(point, self._last[0]):
            self._last = point.copy(), self._differentiate(point)
        return self._last[1]

    def minutes(self, point: Floats, riders: Floats | float, empty_weight: float) -> tuple[float, Floats]:
        """Weighted minutes an hour, and their gradient."""
        state = self.state(point)
        counted = riders * state.flow + empty_weight * state.empty
        gradient = (riders * state.time) @ state.d_flow + empty_weight * (state.time @ self.d_empty)
        return float(state.time @ counted), gradient + counted @ state.d_time

    def _differentiate(self, point: Floats) -> _EquilibriumState:
        """The equilibrium, and dx from (I + beta_time S D) dx = -S (beta_time D dz + beta_fare dp)."""
        problem, settings = self.problem, self.problem.settings
        empty, fare = np.maximum(self.d_empty @ point, 0.0), self.fixed_fare + self.d_fare @ point
        flow, settled = self._newton_from_last(point, empty, fare), True
        if flow is None:
            found = self.riders.solve(fare, empty)
            flow, settled = found.flow, found.converged
        time, slope = problem.costs.time(flow + empty), problem.costs.slope(flow + empty)
        response = self.riders.loader.response(problem.utility(time, fare), self.links)
        push = settings.beta_time * slope[:, None] * self.d_empty + settings.beta_fare * self.d_fare
        d_flow = np.linalg.solve(self._jacobian(response, slope), -response @ push).astype(float)
        return _EquilibriumState(
            flow, empty, time, fare, d_flow, slope[:, None] * (d_flow + self.d_empty), settled
        )

    def _newton_from_last(self, point: Floats, empty: Floats, fare: Floats) -> Floats | None:
        """Newton steps from the last equilibrium's linear forecast; None if that is too far off."""
        if self._last is None:
            return None
        (before, state), problem, loader = self._last, self.problem, self.riders.loader
        flow, previous = state.flow + state.d_flow @ (point - before), np.inf
        for step in range(12):
            utility = problem.utility(problem.costs.time(flow + empty), fare)
            excess = flow - loader.load(utility).flow
            size = float(np.abs(excess).max())
            if size <= 1e-11 * problem.unit:
                return flow
            if step > 2 and size >= previous:
                return flow if size <= 1e-9 * problem.unit else None
            jacobian = self._jacobian(loader.response(utility, self.links), problem.costs.slope(flow + empty))
            flow, previous = flow - np.linalg.solve(jacobian, excess), size
        return None

    def _jacobian(self, response: Floats, slope: Floats) -> Floats:
        return np.eye(len(slope)) + self.problem.settings.beta_time * response * slope


def _local_optimum(number: int, problem: Problem, empty_weight: float | None) -> LocalOptimum:
    """With no `empty_weight`, look for the smallest fleet."""
    decisions, system, settings = OperatorProblem(problem), problem.system, problem.settings
    fleet = None if empty_weight is None else settings.fleet
    weights = (system.road.astype(float), 1.0) if empty_weight is None else (1.0, empty_weight)
    start = decisions.start(number)
    # Scaled so that a unit of flow on a link of average time counts about 1.
    state = decisions.state(start)
    scale = problem.unit * (float(state.time @ state.flow) / float(state.flow.sum()) or 1.0)

    def objective(point: Floats) -> tuple[float, Floats]:
        value, gradient = decisions.minutes(point, *weights)
        return value / scale, gradient / scale

    found = minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=decisions.bounds(),
        constraints=_constraints(decisions, fleet, scale),
        options={"maxiter": settings.max_iterations, "ftol": 1e-11 * max(1.0, objective(start)[0])},
    )
    state = decisions.state(np.clip(found.x, *decisions.bounds().T))
    route_flow = decisions.riders.loader.route_flows(problem.utility(state.time, state.fare))
    plan = OperatingPlan(route_flow, np.maximum(state.flow, 0.0), state.empty, state.time, state.fare)
    off = decisions.roads.violation(plan.flow, plan.empty) / system.demand.volume.max()
    balanced = bool(state.settled and off <= _FEASIBLE)
    feasible = balanced and (fleet is None or plan.vehicles(system.road) <= fleet * (1 + _FEASIBLE))
    return LocalOptimum(
        plan, plan.objective(weights[1]), balanced, feasible, bool(found.success), int(found.nit)
    )


def _constraints(decisions: OperatorProblem, fleet: float | None, scale: float) -> list[dict[str, object]]:
    system, unit, rules = decisions.problem.system, decisions.problem.unit, decisions.roads

    def linear(kind: str, on_flow: Floats, on_empty: Floats) -> dict[str, object]:
        def value(point: Floats) -> Floats:
            state = decisions.state(point)
            return (on_flow @ state.flow[system.roads] + on_empty @ state.empty[system.roads]) / unit

        direct = on_empty @ decisions.d_empty[system.roads]
        return {
            "type": kind,
            "fun": value,
            "jac": lambda point: (on_flow @ decisions.state(point).d_flow[system.roads] + direct) / unit,
        }

    constraints = [linear("eq", rules.balance.toarray(), rules.balance.toarray())]
    if rules.zone_entries.shape[0]:
        constraints.append(linear("ineq", rules.zone_exits.toarray(), -rules.zone_entries.toarray()))
    if fleet is not None:
        road = system.road.astype(float)
        constraints.append(
            {
                "type": "ineq",
                "fun": lambda point: (60 * fleet - decisions.minutes(point, road, 1.0)[0]) / scale,
                "jac": lambda point: -decisions.minutes(point, road, 1.0)[1] / scale,
            }
        )
    return constraints
