"""A map of links, as SVG. Where scripts run, `map.js` makes it pan, zoom and answer the pointer."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from markupsafe import Markup

from distroute.arrays import Floats
from distroute.network.graph import Network
from distroute.report import svg
from distroute.report.numbers import number
from distroute.report.svg import BLUE, ORANGE, PALE, element

_WIDTH, _TALLEST, _LOWEST, _MARGIN = 520, 480, 200, 14
MOST_LINKS = 100_000  # beyond which a browser is slow to open the page
_CLASSES = 33  # of colour and width; odd, so that zero has its own on a signed map
_DEGREES_OF_A_REGION = 5


@dataclass(frozen=True)
class MapPoints:
    """Places to mark on a map, such as roadside units.

    `radius` draws a circle round each, in the unit of the coordinates, or in degrees of latitude where
    these are longitude and latitude. `names` and `figures` show under the pointer.
    """

    label: str
    coordinates: Floats  # (points, 2)
    names: Sequence[str] = ()
    radius: float | Floats = 0.0
    figures: Mapping[str, Any] = field(default_factory=dict)
    colour: str = ORANGE


class LinkMap:
    """Links coloured and thickened by `values`. Those whose value or ends are unknown are left out."""

    def __init__(
        self,
        network: Network,
        values: Floats,
        label: str,
        signed: bool,
        figures: Mapping[str, Any],
        points: Sequence[MapPoints],
    ):
        assert network.coordinates is not None
        self.network, self.label, self.signed, self.points = network, label, signed, points
        self.figures = {label: values, **figures}
        placed = np.isfinite(network.coordinates.sum(axis=1))
        shown = np.flatnonzero(placed[network.tail] & placed[network.head] & np.isfinite(values))
        self.omitted = max(len(shown) - MOST_LINKS, 0)
        self.links = shown[np.argsort(np.abs(values[shown]), kind="stable")][
            self.omitted :
        ]  # heaviest on top
        if not len(shown):
            return
        self.top = float(np.abs(values[shown]).max()) or 1.0
        position = values[self.links] / self.top
        position = (position + 1) / 2 if signed else position.clip(0)
        self.classes = np.round(position * (_CLASSES - 1)).astype(int)
        self.shades = [BLUE, PALE, ORANGE] if signed else [PALE, BLUE]
        steps = np.linspace(0, 1, _CLASSES)
        self.colours = [f"#{colour.tobytes().hex()}" for colour in svg.blend(self.shades, steps)]
        widest = float(np.clip(60 / np.sqrt(len(shown)), 1.6, 5.5))
        self.widths = widest * (0.2 + 0.8 * (np.abs(2 * steps - 1) if signed else steps))
        self._fit(network.coordinates[np.r_[network.tail[shown], network.head[shown]]])
        self.nodes = self._pixels(network.coordinates)

    def html(self) -> Markup:
        """The still picture and its key, with the data for `map.js`."""
        still = svg.drawing(_WIDTH, self.height, *self._link_shapes(), *self._point_shapes())
        # Inside a script element, only a "<" could end the data early.
        data = json.dumps(self._data(), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
        script = element("script", Markup(data), type="application/json")
        return element("div", still, script, class_="map") + self._key()

    def _fit(self, ends: Floats) -> None:
        """Choose the scale and the height that show all links and points."""
        in_degrees = (np.abs(ends) <= (180, 85)).all() and np.ptp(ends, axis=0).max() < _DEGREES_OF_A_REGION
        in_degrees = (
            in_degrees and np.abs(ends).max(axis=0).min() > _DEGREES_OF_A_REGION and (ends % 0.25).any()
        )
        stretch = np.array([np.cos(np.radians(ends[:, 1].mean())) if in_degrees else 1.0, -1.0])
        places = np.concatenate([ends, *(np.reshape(layer.coordinates, (-1, 2)) for layer in self.points)])
        low, high = np.nanmin(places, axis=0), np.nanmax(places, axis=0)
        span = (high - low) * np.abs(stretch)
        self.scale = 1 / (max(span / (np.array([_WIDTH, _TALLEST]) - 2 * _MARGIN)) or 1.0)
        self.height = round(max(span[1] * self.scale + 2 * _MARGIN, _LOWEST))
        self.centre, self.stretch = (low + high) / 2, stretch

    def _pixels(self, coordinates: Floats) -> Floats:
        middle = np.array([_WIDTH, self.height]) / 2
        return (np.reshape(coordinates, (-1, 2)) - self.centre) * self.stretch * self.scale + middle

    def _link_shapes(self) -> list[Markup]:
        tail, head = self.nodes[self.network.tail[self.links]], self.nodes[self.network.head[self.links]]
        # Shift each link to its right, so that the two directions of a road both show.
        along = head - tail
        right = along[:, ::-1] * [-1, 1] / np.maximum(np.hypot(*along.T), 1e-300)[:, None]
        shift = right * (self.widths[self.classes, None] / 2 + 0.3)
        lines = np.column_stack([tail + shift, head + shift])
        return [
            element(
                "path",
                d=svg.segments(*lines[self.classes == k].T),
                stroke=self.colours[k],
                stroke_width=float(self.widths[k]),
            )
            for k in sorted(set(self.classes.tolist()), key=lambda k: self.widths[k])
        ]

    def _point_shapes(self) -> list[Markup]:
        shapes = []
        for layer in self.points:
            x, y, radius = self._circles(layer)
            circles = [
                element("circle", cx=a, cy=b, r=r)
                for a, b, r in zip(x.tolist(), y.tolist(), radius.tolist(), strict=True)
                if r > 0 and np.isfinite(a + b + r)
            ]
            style: dict[str, Any] = {"stroke": layer.colour}
            shapes.append(element("g", *circles, fill=layer.colour, fill_opacity=0.07, opacity=0.6, **style))
            shapes.append(element("path", d=svg.dots(x, y), stroke_width=7, stroke_linecap="round", **style))
        return shapes

    def _circles(self, layer: MapPoints) -> tuple[Floats, Floats, Floats]:
        x, y = self._pixels(layer.coordinates).T
        return x, y, np.broadcast_to(np.asarray(layer.radius, dtype=float) * self.scale, x.shape)

    def _key(self) -> Markup:
        ends = [-self.top, 0, self.top] if self.signed else [0, self.top]
        shapes = [
            svg.colour_scale(self.shades, list(map(number, ends)), self.label, 40 if self.points else 140, 2)
        ]
        for row, layer in enumerate(self.points):
            shapes.append(element("circle", cx=340, cy=12 + 18 * row, r=3.5, fill=layer.colour))
            shapes.append(svg.text(layer.label, 350, 12 + 18 * row, "start"))
        return svg.drawing(_WIDTH, max(54, 6 + 18 * len(self.points)), *shapes)

    def _data(self) -> dict[str, Any]:
        network, links = self.network, self.links
        nodes, ends = np.unique(np.r_[network.tail[links], network.head[links]], return_inverse=True)
        layers = [
            dict(zip(("x", "y", "radius"), map(_places, self._circles(layer)), strict=True))
            | {"label": layer.label, "colour": layer.colour, "names": list(map(str, layer.names))}
            | {"figures": _figures(layer.figures, slice(None))}
            for layer in self.points
        ]
        return {
            "size": [_WIDTH, self.height],
            "colours": self.colours,
            "widths": self.widths.round(2).tolist(),
            "nodes": {
                "names": [network.node_ids[node] for node in nodes.tolist()],
                "x": _places(self.nodes[nodes, 0]),
                "y": _places(self.nodes[nodes, 1]),
            },
            "links": {
                "names": [network.link_ids[link] for link in links.tolist()],
                "tail": ends[: len(links)].tolist(),
                "head": ends[len(links) :].tolist(),
                "class": self.classes.tolist(),
                "figures": _figures(self.figures, links),
            },
            "layers": layers,
        }


def _places(pixels: Floats) -> list[float | None]:
    """Precise enough for a thousandfold zoom."""
    return np.where(np.isfinite(pixels), pixels.round(3), None).tolist()  # type: ignore[call-overload]


def _figures(figures: Mapping[str, Any], rows: Any) -> list[tuple[str, list[str]]]:
    return [(name, list(map(number, np.asarray(values)[rows].tolist()))) for name, values in figures.items()]
