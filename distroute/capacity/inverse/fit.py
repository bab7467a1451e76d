"""Estimate the interactions from observed flows, and check the estimate with the forward model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from distroute.arrays import Floats, Ints
from distroute.capacity.inverse.branch_and_bound import search
from distroute.capacity.inverse.capacity_terms import CapacityTerms
from distroute.capacity.inverse.observations import Observations
from distroute.capacity.inverse.patterns import InverseModel, meets_bound
from distroute.capacity.outputs import capacity_frame, on_links
from distroute.capacity.problem import Problem, Supply
from distroute.capacity.settings import CapacitySettings
from distroute.capacity.solvers.dual_newton import solve_dual
from distroute.errors import NoSolutionError
from distroute.executor import Executor, balanced_blocks
from distroute.io.network_frames import route_frame
from distroute.network.modes import mode_shares, route_modes
from distroute.network.route_loading import link_totals, route_totals
from distroute.numerics.logit import logit_shares
from distroute.progress import Progress

_DENSE_CELLS = 4_000_000  # of the route-by-link matrix, at a time


@dataclass(frozen=True, eq=False)
class LogFit:
    """Under surcharges s on `links`, the log route flows miss the logit model by |offset + effect @ s|."""

    links: Ints
    effect: Floats
    offset: Floats


def fit(
    observed: Observations,
    settings: CapacitySettings,
    notes: list[str],
    executor: Executor,
    progress: Progress,
) -> dict[str, Any]:
    """The figures and tables of a `CapacityFitResult`."""
    supply, free, log_fit = observed.problem.supply, observed.free, _log_fit(observed)
    flow = _link_flows(observed, log_fit, notes)
    model = _model(observed, log_fit, flow, settings)
    found = search(model, settings.max_patterns, executor, progress)
    best, ids = found.estimate, np.array(supply.network.link_ids)
    added = csr_array((best.values, (free.row, free.link)), shape=supply.interactions.shape)
    fitted = replace(supply, interactions=supply.interactions + added)
    estimates = _entry_frame(supply, free.row, free.link, best.values)
    others = supply.interactions.tocoo()
    full = fitted.capacity(flow) - flow[supply.limited] < observed.problem.binding_slack
    return {
        "status": "optimal" if meets_bound(best.value, found.bound) else "local optimum",
        "objective": best.value,
        "lower_bound": found.bound,
        "prior_term": float(np.abs(best.values - free.prior).sum()),
        "route_term": best.misfit,
        "capacity_term": float(sum(row.misfit(best.values[row.entries]) for row in model.rows)),
        "entries": {
            f"{ids[supply.limited[row]]},{ids[link]}": float(value)
            for row, link, value in zip(free.row, free.link, best.values, strict=True)
        },
        "binding_links": supply.link_ids(np.flatnonzero(full)),
        "patterns": found.patterns,
        "search_complete": found.complete,
        "path_count": observed.problem.routes.route_count,
        "interactions": pl.concat([estimates, _entry_frame(supply, others.row, others.col, others.data)]),
        "estimates": estimates.with_columns(
            prior=free.prior, lower=free.lower, upper=free.upper, multiplier=best.multiplier[free.row]
        ),
        **_solve_again(observed, replace(observed.problem, supply=fitted), flow, settings, notes, executor),
    }


def _log_fit(observed: Observations) -> LogFit:
    """Centre within each pair, which removes its free level, and shrink the routes to a triangle by QR."""
    problem, routes = observed.problem, observed.problem.routes
    links = np.unique(np.r_[problem.supply.limited, problem.supply.interactions.indices, observed.free.link])
    used = np.flatnonzero(observed.route_flow > 0)
    level = (
        np.log(observed.route_flow[used]) + problem.alpha * route_totals(routes, problem.supply.cost)[used]
    )
    incidence, first = routes.incidence[used][:, links], np.unique(routes.pair[used], return_index=True)[1]
    sizes, triangle = np.diff(first, append=len(used)), np.zeros((0, len(links) + 1))
    for block in balanced_blocks(sizes, 1 + len(used) * len(links) // _DENSE_CELLS):
        own = slice(first[block.start], first[block.start] + sizes[block].sum())
        part = np.c_[incidence[own].toarray(), level[own]]
        means = np.add.reduceat(part, first[block] - own.start) / sizes[block, None]
        triangle = np.linalg.qr(np.r_[triangle, part - means.repeat(sizes[block], axis=0)], mode="r")  # type: ignore[assignment]
    return LogFit(links, triangle[:, :-1], triangle[:, -1])


def _link_flows(observed: Observations, log_fit: LogFit, notes: list[str]) -> Floats:
    """All flow: as counted, or else as observed on routes, with the rest of the demand on unobserved ones."""
    problem, routes, hidden = observed.problem, observed.problem.routes, np.isnan(observed.route_flow)
    route_flow, volume = np.nan_to_num(observed.route_flow), problem.demand.volume
    rest = volume - np.bincount(routes.pair, route_flow)
    choices = np.bincount(routes.pair, hidden)
    placed = (rest > 0) & (choices > 0)
    surcharge = np.zeros(routes.link_count)
    surcharge[log_fit.links] = np.linalg.lstsq(log_fit.effect, -log_fit.offset, rcond=1e-9)[0]
    utility = -route_totals(routes, problem.alpha * problem.supply.cost + surcharge)
    share, _ = logit_shares(routes.pair_start, np.where(hidden | ~placed[routes.pair], utility, -np.inf))
    route_flow += share * (rest * placed)[routes.pair]

    matters = np.abs(rest) > 1e-6 * volume
    if (guessed := matters & placed & (choices > 1)).any() and np.isnan(
        observed.link_count[log_fit.links]
    ).any():
        notes.append(
            f"{rest[guessed].sum():,.6g} trips were not observed, and were spread over the unobserved routes "
            "by the delays that the observed ones show; counts in observed_links.csv would replace that guess"
        )
    if (unequal := matters & ~placed).any():
        notes.append(
            f"in {unequal.sum():,} pairs the observed flows do not add up to the demand (off by up to "
            f"{np.abs(rest[unequal]).max():.4g}); the fit uses the flows, and the forward model the demand. "
            "If routes are missing, list them with a blank flow, or set rho"
        )
    return np.where(np.isnan(observed.link_count), link_totals(routes, route_flow), observed.link_count)


def _model(observed: Observations, log_fit: LogFit, flow: Floats, settings: CapacitySettings) -> InverseModel:
    supply, free = observed.problem.supply, observed.free
    order = np.argsort(-flow[free.link], kind="stable")
    busy = flow[free.link] > 1e-12 * flow.max()
    idle_values = np.clip(free.prior, free.lower, free.upper) * ~busy
    rows = []
    for i, (constant, observed_capacity) in enumerate(
        zip(supply.capacity(flow), observed.capacity, strict=True)
    ):
        own = order[(busy & (free.row == i))[order]]
        columns = flow[free.link[own]], free.prior[own], free.lower[own], free.upper[own]
        gamma = 0.0 if np.isnan(observed_capacity) else settings.gamma
        rows.append(
            CapacityTerms(
                own,
                *columns,
                constant,
                flow[supply.limited[i]],
                observed_capacity,
                gamma,
                observed.problem.binding_slack,
            )
        )
    _reject_overloads(supply, rows)
    effect = np.sqrt(settings.beta) * log_fit.effect
    return InverseModel(
        tuple(rows),
        np.sqrt(settings.beta) * log_fit.offset,
        (supply.usage[:, log_fit.links] @ effect.T).T,
        effect[:, np.searchsorted(log_fit.links, free.link)],
        free.row,
        idle_values,
        float(np.abs(idle_values - free.prior)[~busy].sum()),
    )


def _reject_overloads(supply: Supply, rows: list[CapacityTerms]) -> None:
    over = np.flatnonzero([row.shortfall > row.margin for row in rows])
    if len(over):
        links, worst = supply.link_ids(over), rows[over[0]]
        raise NoSolutionError(
            f"infeasible: link {links[0]} carries {worst.used:.6g}, but no interactions within the bounds "
            f"give it a capacity above {worst.used - worst.shortfall:.6g}"
            + f" ({len(over) - 1} more links are overloaded)" * (len(over) > 1)
            + ". Widen its bounds in free_entries.csv, free more of its entries, or raise its base capacity",
            details={"links_at_fault": list(links), "shortfall": float(sum(rows[i].shortfall for i in over))},
        )


def _entry_frame(supply: Supply, rows: Ints, links: Ints, values: Floats) -> pl.DataFrame:
    ids = pl.Series(supply.network.link_ids)
    return pl.DataFrame(
        {
            "capacity_link_id": ids.gather(supply.limited[rows]),
            "flow_link_id": ids.gather(links),
            "coefficient": values,
        }
    )


def _solve_again(
    observed: Observations,
    problem: Problem,
    observed_flow: Floats,
    settings: CapacitySettings,
    notes: list[str],
    executor: Executor,
) -> dict[str, Any]:
    supply, routes = problem.supply, problem.routes
    found = solve_dual(
        problem, executor, tolerance=settings.tolerance, max_iterations=settings.max_iterations
    )
    solved = found.status == "optimal"
    if not solved:
        notes.append(f"with this estimate and the stated demand, the forward model is {found.status}")
    route_flow = found.route_flow if solved else np.full(routes.route_count, np.nan)
    flow = link_totals(routes, route_flow)
    links = capacity_frame(supply, flow).with_columns(
        observed_flow=observed_flow, observed_capacity=on_links(supply, observed.capacity)
    )
    by_route = route_frame(supply.network, routes, flow=route_flow, observed_flow=observed.route_flow)
    modes = route_modes(routes, supply.modes) if supply.modes and solved else None
    return {
        "forward_status": found.status,
        "forward_link_flow_error": _largest(flow - observed_flow) if solved else None,
        "forward_route_flow_error": _largest(route_flow - observed.route_flow),
        "forward_capacity_error": _largest(supply.capacity(flow) - observed.capacity) if solved else None,
        "mode_shares": None if modes is None else mode_shares(modes, route_flow),
        "link_flows": links.fill_nan(None),
        "route_flows": by_route.fill_nan(None),
    }


def _largest(errors: Floats) -> float | None:
    return None if np.isnan(errors).all() else float(np.nanmax(np.abs(errors)))
