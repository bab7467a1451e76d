"""The toll vectors among which the operator chooses."""

from dataclasses import dataclass

import numpy as np

from distroute.arrays import Floats
from distroute.errors import InputError
from distroute.pricing.problem import Problem

_MOST_COMBINATIONS = 2_000_000


@dataclass(frozen=True, eq=False)
class Actions:
    """The last action is no toll at all, which is posted only in toll-free states."""

    tolls: Floats  # (routes, actions)
    link_ids: tuple[str, ...]  # the tolled links; none if routes are tolled
    link_tolls: Floats  # (tolled links, actions)

    @property
    def count(self) -> int:
        """How many actions an ordinary state has."""
        return self.tolls.shape[1] - 1


def distinct_actions(
    problem: Problem, toll_levels: list[float], tolled_links: list[str] | None, *, highest: bool
) -> Actions:
    """One toll vector for each set of toll differences, in lexicographic order.

    Only differences within a pair affect choice, so each class keeps its lowest member, or the one that
    earns the most.
    """
    levels, links = np.unique(toll_levels), tuple(tolled_links or ())
    paid = _passes(problem, links) if links else np.eye(problem.route_count)
    count = paid.shape[1]
    if len(levels) ** count > _MOST_COMBINATIONS:
        raise InputError(
            f"{len(levels)} toll_levels on {count} {'links' if links else 'routes'} make more than "
            f"{_MOST_COMBINATIONS:,} toll vectors; use fewer levels, or name a few tolled_links"
        )
    digits = np.arange(len(levels) ** count) // len(levels) ** np.arange(count)[::-1, None]
    posted = levels[digits % len(levels)]
    tolls, common = paid @ posted, np.empty((problem.route_count, posted.shape[1]))
    for pair in problem.pairs:
        common[list(pair.routes)] = tolls[list(pair.routes)].min(axis=0)
    order = np.argsort(problem.demand @ common * (-1 if highest else 1), kind="stable")
    differences = np.round((tolls - common) / (np.abs(levels).max() or 1.0), 11)
    kept = np.sort(order[np.unique(differences[:, order], axis=1, return_index=True)[1]])
    posted = np.column_stack([posted[:, kept], np.zeros(count)])
    return Actions(paid @ posted, links, posted[: len(links)])


def _passes(problem: Problem, links: tuple[str, ...]) -> Floats:
    """(routes, tolled links): how often a route pays at each."""
    for link in links:
        if link not in problem.link_ids:
            known = ", ".join(problem.link_ids[:40])
            raise InputError(f"tolled_links: {link!r} is on no route; choose among {known}")
        if links.count(link) > 1:
            raise InputError(f"tolled_links: {link!r} is listed twice; list it once")
    return problem.incidence[:, [problem.link_ids.index(link) for link in links]]
