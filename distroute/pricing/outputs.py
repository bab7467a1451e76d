"""A run's findings as the figures, tables and warnings of a result."""

from typing import Any

import numpy as np
import polars as pl

from distroute.arrays import Floats
from distroute.io.network_frames import link_frame, route_frame
from distroute.numerics.intervals import mean_and_interval
from distroute.pricing.corridor import Corridor
from distroute.pricing.evaluation.simulation import SimulatedRuns
from distroute.pricing.plan import Plan
from distroute.pricing.policy_files import policy_frame, state_columns
from distroute.pricing.problem import Problem
from distroute.pricing.run import Findings


def figures(problem: Problem, plan: Plan, found: Findings) -> dict[str, Any]:
    options, score, space = plan.options, found.scores["policy"], found.policy.space
    values = found.figures | {f"{name}_tstt": each.tstt for name, each in found.scores.items()}
    values |= {
        "states": plan.states,
        "actions": plan.actions.count,
        "travellers": sum(pair.travellers for pair in problem.pairs),
        "iterations": found.optimum and len(found.optimum.bounds),
        "scoring": "exact" if plan.scores_exactly else "simulation",
        "policy_tstt_bounds": score.tstt_bounds,
        "revenue": score.revenue,
        "randomised_states": (found.optimum.policy if found.optimum else found.policy).randomised_states,
    }
    if options.delta:
        values |= {"lifted_tstt": score.tstt, "lifted_tstt_bounds": score.tstt_bounds}
    if options.objective == "target":
        values["target_probability"] = score.target_probability
        if options.no_toll_at_target:
            values["target_probability_no_toll_at_target"] = score.target_probability
    if options.objective == "reliability":
        values["squared_deviation"] = score.squared_deviation
    if found.runs:
        values["simulated_tstt"] = float(found.runs.tstt.mean())
        values["simulated_tstt_interval"] = list(mean_and_interval(found.runs.tstt)[1:])
    if found.stationary is not None and options.state_order is not None:
        by_day = found.stationary.reshape(space.day_count, -1).sum(axis=1)
        values["stationary"] = by_day[space.locate(plan.listed)].tolist()
    if found.mixing:
        values["spectral_gap"], values["mixing_time"] = found.mixing.gap, found.mixing.time
        values["tv_distance_from_day_1"] = found.mixing.distances
        values["tv_distance_proved"] = found.mixing.every_start
    return values


def tables(
    problem: Problem, plan: Plan, found: Findings, route_links: list[list[str]], corridor: Corridor | None
) -> dict[str, Any]:
    flows = _mean_flows(found)
    frames: dict[str, Any] = {
        "policy": policy_frame(found.policy),
        "scores": _scores(plan, found),
        "routes": _routes(problem, flows, route_links, corridor),
        "days": found.runs and _days(problem, found.runs),
    }
    if found.stationary is not None:
        columns: dict[str, Any] = state_columns(found.policy.space, np.arange(len(found.stationary)))
        columns |= {"tstt": found.tstt, "probability": found.stationary}
        if found.optimum and found.optimum.discounted_cost is not None:
            columns["discounted_cost"] = found.optimum.discounted_cost
        frames["distribution"] = pl.DataFrame(columns)
    if found.optimum:
        sign = -1.0 if plan.options.objective == "target" else 1.0
        lower, upper = np.sort(sign * np.array(found.optimum.bounds)).T
        frames["sweeps"] = pl.DataFrame({"sweep": np.arange(len(lower)) + 1, "lower": lower, "upper": upper})
    if corridor:
        own, other = np.zeros((2, corridor.network.link_count))
        own[corridor.links], other[corridor.links] = flows @ problem.incidence, problem.costs.background
        scale = corridor.vehicles_per_traveller
        frame = link_frame(
            corridor.network,
            flow=own * scale,
            background_flow=other * scale,
            total_flow=(own + other) * scale,
        )
        frames["link_flows"] = frame[corridor.links]
    return frames


def warnings(problem: Problem, plan: Plan, found: Findings) -> list[str]:
    floor, revenue, mixing = plan.options.min_revenue, found.scores["policy"].revenue, found.mixing
    doubtful = ", ".join(name for name, score in found.scores.items() if score.doubtful)
    notes = []
    if plan.actions.count == 1 and len(plan.options.toll_levels or ()) > 1:
        notes.append("No toll can change anyone's choice: every route of a pair would pay the same.")
    if found.optimum and found.optimum.status == "stalled":
        notes.append(
            "The bounds stopped closing, but they hold. Usually the days settle into one of several patterns "
            "and all but never leave it, so that the average depends on the start; a discount avoids that."
        )
    if doubtful:
        notes.append(
            f"The long-run average depends on transitions too rare to compute, for: {doubtful}. "
            "Trust only the bounds in the scores table."
        )
    if floor is not None and revenue < floor - 1e-6 * max(abs(floor), problem.demand.max()):
        how = "on the exact chain" if plan.scores_exactly else "in simulation"
        notes.append(f"The policy earns {revenue:.6g} a day {how}, below min_revenue = {floor:g}.")
    if mixing and mixing.time is None:
        days, distance = len(mixing.distances), mixing.distances[-1]
        notes.append(f"The chain mixes slowly: after {days} days its distance is still {distance:.3g}.")
    if mixing and mixing.gap is None:
        notes.append("The spectral gap was not found: too many eigenvalues lie close together.")
    return notes


def _mean_flows(found: Findings) -> Floats:
    if found.stationary is None:
        assert found.runs, "a policy is scored on the exact chain or by simulation"
        return found.runs.flows
    space = found.policy.space
    return space.days @ found.stationary.reshape(space.day_count, -1).sum(axis=1)


def _scores(plan: Plan, found: Findings) -> pl.DataFrame:
    rows = [
        {
            "policy": name,
            "tstt": score.tstt,
            "tstt_lower": score.tstt_bounds[0],
            "tstt_upper": score.tstt_bounds[1],
            "revenue": score.revenue,
            "squared_deviation": score.squared_deviation,
        }
        | ({"target_probability": score.target_probability} if plan.targets.size else {})
        for name, score in found.scores.items()
    ]
    return pl.DataFrame(rows)


def _routes(
    problem: Problem, flows: Floats, links: list[list[str]], corridor: Corridor | None
) -> pl.DataFrame:
    group = {route: index for index, pair in enumerate(problem.pairs, 1) for route in pair.routes}
    numbers = range(problem.route_count)
    head = pl.DataFrame({"route": [r + 1 for r in numbers], "group": [group[r] for r in numbers]})
    if corridor:
        return head.hstack(route_frame(corridor.network, corridor.routes, mean_count=flows))
    words = [" ".join(link.replace("%", "%25").replace(" ", "%20") for link in route) for route in links]
    return head.hstack(pl.DataFrame({"link_ids": words, "mean_count": flows}))


def _days(problem: Problem, runs: SimulatedRuns) -> pl.DataFrame:
    columns: dict[str, Any] = {"day": np.arange(len(runs.counts)) + 1}
    for word, values in (("count", runs.counts), ("toll", runs.tolls)):
        columns |= {f"{word}_{route}": column for route, column in enumerate(values.T, 1)}
    totals = {"tstt": problem.tstt(runs.counts.T), "revenue": (runs.counts * runs.tolls).sum(axis=1)}
    return pl.DataFrame(columns | totals)
