"""Pictures of a toll policy over the simplex of route counts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from distroute.arrays import Flags, Floats, Ints
from distroute.pricing.mdp.policy import Policy
from distroute.pricing.problem import Pair
from distroute.pricing.result import PricingResult
from distroute.report import svg
from distroute.report.charts import Axis, Chart
from distroute.report.page import Picture, number
from distroute.report.svg import BLUE, GREY, ORANGE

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
    chart = Chart(Axis(f"travellers on route {routes[0] + 1} today", integer=True), "toll tomorrow")
    for route, toll, dashed in zip(routes, tolls, (False, True), strict=True):
        chart.line(first, toll, step=True, dashed=dashed, markers=len(first) < 40, label=f"route {route + 1}")
    return Picture(chart, f"Tomorrow's tolls, averaged where they are drawn at random.{note}")


def _triangles(result: PricingResult, routes: list[int], usual: Ints, note: str) -> Iterator[Picture]:
    x, y = np.meshgrid(np.linspace(0, 1, _PIXELS), np.linspace(0, 1, _PIXELS))
    weights = np.array([1 - x - y / 2, x - y / 2, y])
    inside = weights.min(axis=0) >= 0
    counts = _rounded(weights[:, inside], int(usual[routes].sum()))
    tolls = _tolls_at(result.rule, routes, counts, usual)
    posted = result.rule.actions.tolls[:, :-1]
    mean = result.routes["mean_count"].to_numpy()[routes]
    for route, toll in zip(routes, tolls, strict=True):
        yield Picture(
            _Simplex(routes, inside, toll, "toll", BLUE, (posted.min(), posted.max()), mean / mean.sum()),
            f"Tomorrow's toll on route {route + 1}, by today's counts. The dot is the average day.{note}",
        )
    space = result.rule.space
    if result.distribution is not None and space.route_count == 3:
        mass = result.distribution["probability"].to_numpy().reshape(space.day_count, -1).sum(axis=1)
        figure = _Simplex(routes, inside, mass[space.locate(counts)], "probability", ORANGE, (0, mass.max()))
        yield Picture(figure, "Where the days fall in the long run.")


@dataclass(frozen=True)
class _Simplex:
    """A triangle whose corners put everyone on one route, shaded by `values` at the pixels `inside`."""

    routes: list[int]
    inside: Flags
    values: Floats
    label: str
    colour: str
    limits: tuple[float, float]
    dot: Floats | None = None  # as the three routes' shares

    def html(self) -> Markup:
        low, high = self.limits[0], self.limits[1] if self.limits[1] > self.limits[0] else self.limits[0] + 1
        shades, pixels = ["#f4f7fa", self.colour], np.zeros((*self.inside.shape, 4), np.uint8)
        pixels[self.inside, :3] = svg.blend(shades, (self.values - low) / (high - low))
        pixels[self.inside, 3] = 255
        left, top, height = 80, 26, _PIXELS * _HEIGHT
        corners = np.array([[0, height], [_PIXELS, height], [_PIXELS / 2, 0]]) + np.array([left, top])
        outline = svg.segments(*corners.T, *np.roll(corners, 1, axis=0).T)
        shapes = [
            svg.image(pixels[::-1], left, top, _PIXELS, height),
            svg.element("path", d=outline, stroke=GREY),
        ]
        for route, (x, y), shift in zip(self.routes, corners, (14, 14, -14), strict=True):
            shapes.append(svg.text(f"all on route {route + 1}", x, y + shift))
        if self.dot is not None:
            x, y = self.dot @ corners
            shapes.append(svg.element("circle", cx=x, cy=y, r=4.5, fill=ORANGE))
        shapes.append(
            svg.colour_scale(shades, [number(low), number(high)], self.label, 140, top + height + 20)
        )
        return svg.drawing(2 * left + _PIXELS, top + height + 74, *shapes)
