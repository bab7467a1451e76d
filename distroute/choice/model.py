"""A recursive logit model apart from its coefficients, and the journeys that it is asked about."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Floats, Ints, members, offsets
from distroute.choice.budgets import Rule, read_rule, with_credit
from distroute.choice.moves import Attributes, Moves
from distroute.choice.settings import SCALE_PREFIX, ChoiceSettings
from distroute.errors import InputError, NoSolutionError


def sums(labels: Ints, values: Floats, count: int) -> Floats:
    """The total of the values under each label below `count`."""
    return np.asarray(np.bincount(labels, values, count), dtype=float)


class Point(NamedTuple):
    """What the coefficients make of the model. Utilities and values are in units of mu throughout."""

    utility: Floats  # (moves,)
    scale: Floats  # (places,) exp(omega . y), and 1 at an origin


@dataclass(frozen=True, eq=False)
class Journeys:
    """Where each journey starts, where it is bound and with what budgets; for a trip, also its moves."""

    place: Ints
    destination: Ints
    full: Ints  # (journeys, rules) the budgets, in units
    left: Ints  # (journeys, rules) what remains of them at the start
    path_start: Ints  # (journeys + 1,)
    path: Ints  # moves; none for demand

    def __len__(self) -> int:
        return len(self.place)

    def take(self, chosen: Ints) -> Self:
        return type(self)(
            self.place[chosen],
            self.destination[chosen],
            self.full[chosen],
            self.left[chosen],
            offsets(np.diff(self.path_start)[chosen]),
            self.path[members(self.path_start, chosen)],
        )

    def unconstrained(self) -> Self:
        return replace(self, full=self.full[:, :0], left=self.left[:, :0])


@dataclass(frozen=True, eq=False)
class Model:
    moves: Moves
    names: tuple[str, ...]  # of the coefficients: beta, then omega with its prefix
    x: Floats  # (moves, betas)
    y: Floats  # (places, omegas)
    mu: float
    absorb: bool
    rules: tuple[Rule, ...]

    @property
    def given(self) -> bool:
        return self.moves.place_count == self.moves.link_count

    @property
    def nested(self) -> bool:
        return self.y.shape[1] > 0

    @property
    def beta_count(self) -> int:
        return self.x.shape[1]

    @property
    def acyclic(self) -> bool:
        return any(rule.bounding for rule in self.rules)

    def unconstrained(self) -> Self:
        return replace(self, rules=())

    def unnested(self) -> Self:
        return replace(self, names=self.names[: self.beta_count], y=self.y[:, :0])

    def at(self, coefficients: Floats) -> Point:
        beta, omega = np.split(coefficients, [self.beta_count])
        with np.errstate(all="ignore"):
            point = Point(self.x @ beta / self.mu, np.exp(self.y @ omega))
        if not ((np.abs(point.utility) < 1e100).all() and (np.abs(np.log10(point.scale + 1e-99)) < 50).all()):
            raise NoSolutionError(
                "utilities or scales overflow at these coefficients; make beta or omega smaller", "diverges"
            )
        return point

    def journeys(self, place: Ints, destination: Ints, budgets: Floats) -> Journeys:
        """`budgets` is (journeys, rules), in the units of the user."""
        full = np.zeros((len(place), len(self.rules)), np.int64)
        left = full.copy()
        for j, rule in enumerate(self.rules):
            full[:, j] = rule.units(budgets[:, j])
            left[:, j] = rule.after_first_link(place, full[:, j]) if self.given else full[:, j]
        no_paths = np.zeros(len(place) + 1, np.int64), np.zeros(0, np.int64)
        return Journeys(place.astype(np.int64), destination.astype(np.int64), full, left, *no_paths)

    def bounded(self, journeys: Journeys) -> Self:
        """The model with a lower bound on every tally, which finitely many states need."""
        lengths = [
            int(journeys.full[:, j].max() // rule.cost.min(initial=2**62))
            for j, rule in enumerate(self.rules)
            if rule.bounding
        ]
        most = min(lengths, default=None)
        return replace(self, rules=tuple(with_credit(rule, self.moves, most) for rule in self.rules))


def read_model(attributes: Attributes, options: ChoiceSettings) -> Model:
    if not options.beta:
        raise InputError("beta is empty; give the coefficients, such as --beta time=-1, or --model RESULT")
    for name in options.beta:
        if name.startswith(SCALE_PREFIX):
            raise InputError(f"beta: {name!r} is a scale coefficient; set it in omega, without the prefix")
    moves = attributes.moves
    x = np.column_stack([attributes.of_moves(name, "beta") for name in options.beta])
    y = np.zeros((moves.place_count, len(options.omega)))
    for column, name in enumerate(options.omega):
        y[: moves.link_count, column] = attributes.of_links(name, "omega")
    rules = tuple(read_rule(constraint, attributes) for constraint in options.constraints)
    attributes.notes += [note for rule in rules for note in rule.notes()]
    return Model(moves, tuple(options.coefficients), x, y, options.mu, options.destination == "absorb", rules)


def link_flows(model: Model, journeys: Journeys, volume: Floats, use: Floats) -> Floats:
    """From the use of each move; a given first link carries its journeys too."""
    flow = sums(model.moves.target, use, model.moves.link_count)
    return flow + sums(journeys.place, volume, len(flow)) if model.given else flow
