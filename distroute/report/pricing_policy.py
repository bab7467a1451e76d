"""Pictures of a toll policy over the simplex of route counts."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from distroute.arrays import Flags, Floats, Ints
from distroute.pricing.policy import Policy
from distroute.pricing.problem import Pair
from distroute.pricing.result import PricingResult
from distroute.report.page import Picture
from distroute.report.pictures import GREY, ORANGE, new_axes

_PIXELS = 360
_HEIGHT = np.sqrt(3) / 2
_MOST_PAIRS = 4
_SLICE = " Other counts are held at their averages."
_STEADY = " Earlier days are taken to be the same."


def policy_pictures(result: PricingResult) -> list[Picture | None]:
    """For each pair, a line if it has two routes, and else a triangle over its three busiest."""
    policy, mean = result.rule, result.routes["mean_count"].to_numpy()
    usual = np.zeros(len(mean), dtype=np.int64)
    for travellers, routes in policy.space.pairs:
        usual[list(routes)] = _rounded(mean[list(routes), None] + 1e-9, travellers)[:, 0]
    pictures: list[Picture | None] = []
    for pair in [pair for pair in policy.space.pairs if len(pair.routes) > 1][:_MOST_PAIRS]:
        shown = sorted(sorted(pair.routes, key=lambda route: -mean[route])[:3])
        note = _SLICE * (len(shown) < len(mean)) + _STEADY * (policy.space.memory > 1)
        if len(shown) == 2:
            pictures.append(_line(policy, pair, usual, note))
        else:
            pictures += _triangles(result, shown, usual, note)
    return pictures


def _rounded(weights: Floats, total: int) -> Ints:
    """Whole numbers nearest to each column's proportions, with the given total."""
    exact = weights * total / weights.sum(axis=0)
    counts = np.floor(exact).astype(np.int64)
    return counts + ((counts - exact).argsort(axis=0).argsort(axis=0) < total - counts.sum(axis=0))


def _tolls_at(policy: Policy, routes: list[int], counts: Ints, usual: Ints) -> Floats:
    """(routes, points): the mean tolls when those routes carry `counts` and the others their usual."""
    day = np.tile(usual[:, None], counts.shape[1])
    day[routes] = counts
    column, action, probability = policy.options([day] * policy.space.memory)
    return np.array([np.bincount(column, policy.actions.tolls[r, action] * probability) for r in routes])


def _line(policy: Policy, pair: Pair, usual: Ints, note: str) -> Picture:
    first, routes = (
        np.unique(np.linspace(0, pair.travellers, 1000).round().astype(np.int64)),
        list(pair.routes),
    )
    tolls = _tolls_at(policy, routes, np.array([first, pair.travellers - first]), usual)
    figure, axes = new_axes(f"travellers on route {routes[0] + 1} today", "toll tomorrow")
    for route, toll, style in zip(routes, tolls, ("-", "--"), strict=True):
        marker = "o" if len(first) < 40 else ""
        axes.step(first, toll, style, where="mid", marker=marker, label=f"route {route + 1}")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(frameon=False)
    return Picture(figure, f"Tomorrow's tolls, averaged where they are drawn at random.{note}")


def _triangles(result: PricingResult, routes: list[int], usual: Ints, note: str) -> Iterator[Picture]:
    x, y = np.meshgrid(np.linspace(0, 1, _PIXELS), np.linspace(0, 1, _PIXELS))
    weights = np.array([1 - x - y / 2, x - y / 2, y])
    inside = weights.min(axis=0) >= 0
    counts = _rounded(weights[:, inside], int(usual[routes].sum()))
    tolls = _tolls_at(result.rule, routes, counts, usual)
    posted = result.rule.actions.tolls[:, :-1]
    for route, toll in zip(routes, tolls, strict=True):
        figure, axes = _simplex(routes, inside, toll, "toll", "Blues", (posted.min(), posted.max()))
        mean = result.routes["mean_count"].to_numpy()[routes]
        axes.plot((mean[1] + mean[2] / 2) / mean.sum(), _HEIGHT * mean[2] / mean.sum(), "o", color=ORANGE)
        yield Picture(
            figure,
            f"Tomorrow's toll on route {route + 1}, by today's counts. The dot is the average day.{note}",
        )
    space = result.rule.space
    if result.distribution is not None and space.route_count == 3:
        mass = result.distribution["probability"].to_numpy().reshape(space.day_count, -1).sum(axis=1)
        figure, _ = _simplex(
            routes, inside, mass[space.locate(counts)], "probability", "Oranges", (0, mass.max())
        )
        yield Picture(figure, "Where the days fall in the long run.")


def _simplex(
    routes: list[int],
    inside: Flags,
    values: Floats,
    label: str,
    colours: str,
    limits: tuple[float, float],
) -> tuple[Figure, Axes]:
    image = np.full(inside.shape, np.nan)
    image[inside] = values
    figure, axes = new_axes(size=(5.6, 4.2))
    low, high = limits[0], limits[1] if limits[1] > limits[0] else limits[0] + 1
    drawn = axes.imshow(
        image,
        colours,
        vmin=low,
        vmax=high,
        origin="lower",
        extent=(0, 1, 0, _HEIGHT),
        interpolation="nearest",
    )
    axes.plot([0, 1, 0.5, 0], [0, 0, _HEIGHT, 0], color=GREY, linewidth=1.2, clip_on=False)
    for route, place in zip(routes, ((0.08, -0.06), (0.92, -0.06), (0.5, _HEIGHT + 0.025)), strict=True):
        axes.text(*place, f"all on route {route + 1}", ha="center")
    axes.set_axis_off()
    figure.colorbar(drawn, label=label, shrink=0.75)
    return figure, axes
