"""The threshold rule as a mixed-integer linear program, within a window on each road's flow."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from distroute import limits
from distroute.arrays import Flags, Floats, Ints
from distroute.multimodal.piecewise_costs import PiecewiseLinearCosts
from distroute.multimodal.problem import OperatingPlan, Problem
from distroute.multimodal.solvers.milp.share_bounds import Threshold, log_share_bounds
from distroute.multimodal.solvers.rebalancing import VehicleBalance
from distroute.network.route_loading import link_totals
from distroute.numerics.linear_program import LinearProgram, ProgramSolution

_MAX_PIECES = 500_000

Term = tuple[ArrayLike, ArrayLike]  # columns and their coefficients


@dataclass(frozen=True, eq=False)
class Window:
    """Bounds on the flow that sets each link's time, and the step between the knots of that time."""

    low: Floats
    high: Floats
    step: float


class _ProgramBuilder:
    """Columns and rows, added one group at a time."""

    def __init__(self) -> None:
        self.columns: list[tuple[float, float, bool]] = []
        self.rows: list[tuple[float, float]] = []
        self.entries: list[Floats] = []
        self.pieces = 0
        self.hint: dict[int, float] = {}

    def add(self, low: ArrayLike, high: ArrayLike, integer: bool = False) -> Ints:
        first = len(self.columns)
        self.columns += [(a, b, integer) for a, b in np.broadcast(low, high)]
        return np.arange(first, len(self.columns))

    def require(self, low: float, high: float, *terms: Term) -> None:
        for columns, coefficients in terms:
            self.entries.append(
                np.array(np.broadcast_arrays(len(self.rows), columns, coefficients), float).reshape(3, -1)
            )
        self.rows.append((low, high))

    def reserve(self, pieces: float) -> None:
        self.pieces += int(pieces)
        mend = "raise time_step, lower window or log_pieces, or use method equilibrium"
        limits.require_within(self.pieces, _MAX_PIECES, "linear pieces", "the milp", mend)

    def fills(self, knots: Floats, guess: float) -> Ints:
        """Fractions of the pieces between the knots: each is full before the next begins."""
        count = len(knots) - 1
        fills = self.add(np.zeros(count), 1.0)
        for piece, full in enumerate(self.add(np.zeros(count - 1), 1.0, integer=True)):
            self.hint[full] = float(guess >= knots[piece + 1])
            self.require(0, np.inf, ([fills[piece], full], [1, -1]))
            self.require(0, np.inf, ([full, fills[piece + 1]], [1, -1]))
        return fills

    def program(self, **options: float) -> LinearProgram:
        row, column, value = np.hstack(self.entries)
        matrix = csr_array(
            (value, (row.astype(int), column.astype(int))), (len(self.rows), len(self.columns))
        )
        (row_low, row_high), (low, high, integer) = (
            np.array(part, float).T for part in (self.rows, self.columns)
        )
        return LinearProgram(matrix, (row_low, row_high), (low, high), integer > 0, **options)


class Formulation:
    """Flows are in `problem.unit`s. With `joint`, empty vehicles congest and count, and fares may be free."""

    def __init__(self, problem: Problem, rule: Threshold, window: Window, joint: bool, guess: OperatingPlan):
        self.problem, self.rule, self.joint, self.model = problem, rule, joint, _ProgramBuilder()
        system, routes = problem.system, problem.routes
        self.guessed_share = guess.route_flow / system.demand.volume[routes.pair]
        self.guessed_load = guess.flow + guess.empty
        self.costs = PiecewiseLinearCosts.of(system.costs, window.step)
        fares = np.column_stack([system.fare, system.fare])
        fares[system.priced] = system.fare_bounds
        times = self.costs.time(window.low), self.costs.time(window.high)
        least, most = problem.utility(times[1], fares[:, 1]), problem.utility(times[0], fares[:, 0])
        lower, upper = log_share_bounds(routes, least, most, rule)

        self.time, self.fare = self.model.add(*times), self.model.add(*fares.T)
        self.flow = self.model.add(np.zeros(len(fares)), np.inf)
        self.empty = self.model.add(0.0, np.where(system.road, np.inf, 0.0))
        self.minutes = self.model.add(np.zeros(len(fares)), np.inf)  # flow times time, by link
        self.kept = np.flatnonzero(upper >= rule.log_knots[0])
        self.share = self.model.add(np.zeros(len(self.kept)), 1.0)
        self.used = self.model.add(lower[self.kept] > rule.cut, 1.0, integer=True)
        self._add_choice(lower, upper)
        self._add_links(window)
        self._add_vehicles()

    def solve(self, seconds: float) -> ProgramSolution:
        cost = np.zeros(len(self.model.columns))
        cost[self.minutes], gap = 1.0, self.problem.settings.gap
        program = self.model.program(time_limit=seconds, mip_rel_gap=gap, mip_feasibility_tolerance=1e-7)
        return program.minimise(cost, self.model.hint)

    def plan(self, values: Floats) -> tuple[OperatingPlan, Flags]:
        """The plan, free of the solver's round-off, and the routes in use."""
        routes, share = self.problem.routes, np.zeros(self.problem.routes.route_count)
        share[self.kept] = values[self.share] * (values[self.used] > 0.5)
        route_flow = (
            share * (self.problem.system.demand.volume / np.bincount(routes.pair, share))[routes.pair]
        )
        flow, empty = link_totals(routes, route_flow), np.maximum(values[self.empty], 0.0) * self.problem.unit
        time = self.costs.time(flow + empty * self.joint)
        return OperatingPlan(route_flow, flow, empty, time, values[self.fare]), share > 0

    def _add_choice(self, lower: Floats, upper: Floats) -> None:
        model, routes, settings = self.model, self.problem.routes, self.problem.settings
        level = model.add(np.full(routes.pair_count, -np.inf), np.inf)
        for route, share, used in zip(self.kept.tolist(), self.share, self.used, strict=True):
            links = routes.links_of(route)
            implied: list[Term] = [
                (level[routes.pair[route]], 1.0),
                (self.time[links], -settings.beta_time),
                (self.fare[links], -settings.beta_fare),
            ]
            self._add_route(implied, share, used, lower[route], upper[route], self.guessed_share[route])
        first = np.searchsorted(self.kept, routes.pair_start)
        for pair in range(routes.pair_count):
            model.require(1, 1, (self.share[first[pair] : first[pair + 1]], 1.0))

    def _add_route(
        self, implied: list[Term], share: int, used: int, lower: float, upper: float, guess: float
    ) -> None:
        """In use, the implied log share is on the chords; dropped, it is anywhere up to the cut."""
        model, rule, knots = self.model, self.rule, self.rule.log_knots
        first = min(max(int(np.searchsorted(knots, lower, side="right")) - 1, 0), rule.pieces - 1)
        knots = knots[first : max(int(np.searchsorted(knots, upper + rule.chord_error)), first + 1) + 1]
        model.reserve(len(knots) - 1)
        fills, model.hint[used] = model.fills(np.exp(knots), guess), float(guess > 0)
        model.require(0, np.inf, ([used, fills[0]], [1, -1]))
        model.require(0, 0, (share, -1.0), (used, np.exp(knots[0])), (fills, np.diff(np.exp(knots))))
        off_chord = [*implied, (used, -knots[0]), (fills, -np.diff(knots))]
        ceiling = max(min(rule.cut, upper), lower)
        model.require(lower, np.inf, *off_chord, (used, lower))
        model.require(-np.inf, ceiling, *off_chord, (used, ceiling))

    def _add_links(self, window: Window) -> None:
        model, problem, system = self.model, self.problem, self.problem.system
        volume = system.demand.volume[problem.routes.pair[self.kept]] / problem.unit
        users, congesting = problem.routes.incidence[self.kept].T.tocsr(), set(system.congesting.tolist())
        fixed_time = system.costs.time(0.0)
        for link in range(system.network.link_count):
            own = slice(users.indptr[link], users.indptr[link + 1])
            routes = users.indices[own]
            model.require(
                0, 0, (self.flow[link], -1.0), (self.share[routes], users.data[own] * volume[routes])
            )
            load = [self.flow[link], self.empty[link]] if self.joint else [self.flow[link]]
            if link in congesting:
                self._add_curve(link, load, window)
            else:
                model.require(0, 0, (self.minutes[link], -1.0), (load, fixed_time[link]))

    def _add_curve(self, link: int, load: list[int], window: Window) -> None:
        """Flow, time and their product, interpolated on the same fills."""
        model, unit, low, high = self.model, self.problem.unit, window.low[link], window.high[link]
        first = np.floor(low / window.step)
        pieces = max(np.ceil(high / window.step) - first, 1)
        model.reserve(pieces)
        knots = (first + np.arange(pieces + 1)) * window.step
        fills = model.fills(knots, self.guessed_load[link])
        time = self.problem.system.costs.take(np.full(len(knots), link)).time(knots)
        model.require(low / unit, high / unit, (load, 1.0))
        curves = (load, knots / unit), (self.time[link], time), (self.minutes[link], knots / unit * time)
        for columns, curve in curves:
            model.require(curve[0], curve[0], (columns, 1.0), (fills, -np.diff(curve)))

    def _add_vehicles(self) -> None:
        model, system, fleet = self.model, self.problem.system, self.problem.settings.fleet
        rules, flow, empty = VehicleBalance(system), self.flow[system.roads], self.empty[system.roads]

        def term(matrix: csr_array, row: int, columns: Ints, sign: float = 1.0) -> Term:
            own = slice(matrix.indptr[row], matrix.indptr[row + 1])
            return columns[matrix.indices[own]], sign * matrix.data[own]

        for node in range(rules.balance.shape[0]):
            model.require(0, 0, term(rules.balance, node, flow), term(rules.balance, node, empty))
        for zone in range(rules.zone_exits.shape[0]):
            model.require(
                0, np.inf, term(rules.zone_exits, zone, flow), term(rules.zone_entries, zone, empty, -1)
            )
        if fleet is not None:
            model.require(0, 60 * fleet / self.problem.unit, (self.minutes[system.roads], 1.0))
