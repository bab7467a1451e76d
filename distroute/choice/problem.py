"""A recursive logit model apart from its coefficients, and the journeys that it is asked about."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from distroute.arrays import Floats, Ints, members, offsets, sum_by
from distroute.choice.constraints import Resource, with_credit
from distroute.choice.moves import Moves
from distroute.errors import NoSolutionError


class Utilities(NamedTuple):
    """What the coefficients make of the model. Utilities and values are in units of mu throughout."""

    utility: Floats  # (moves,)
    scale: Floats  # (places,) exp(omega . y), and 1 at an origin

    def writable(self) -> "Utilities":
        """Ray's arrays are read-only, for which Numba would compile each kernel a second time."""
        return Utilities(self.utility.copy(), self.scale.copy())


@dataclass(frozen=True, eq=False)
class Journeys:
    """Where each journey starts, where it is bound and with what budgets; for a trip, also its moves."""

    place: Ints
    destination: Ints
    full: Ints  # (journeys, resources) the budgets, in units
    left: Ints  # (journeys, resources) what remains of them at the start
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
class RecursiveLogit:
    moves: Moves
    names: tuple[str, ...]  # of the coefficients: beta, then omega with its prefix
    x: Floats  # (moves, betas)
    y: Floats  # (places, omegas)
    mu: float
    absorb: bool
    resources: tuple[Resource, ...]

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
        return any(resource.bounding for resource in self.resources)

    def unconstrained(self) -> Self:
        return replace(self, resources=())

    def unnested(self) -> Self:
        return replace(self, names=self.names[: self.beta_count], y=self.y[:, :0])

    def at(self, coefficients: Floats) -> Utilities:
        """v(k, a) = beta . x(k, a) and mu_k = mu exp(omega . y_k), both over mu."""
        beta, omega = np.split(coefficients, [self.beta_count])
        with np.errstate(all="ignore"):
            utilities = Utilities(self.x @ beta / self.mu, np.exp(self.y @ omega))
        if not (
            (np.abs(utilities.utility) < 1e100).all()
            and (np.abs(np.log10(utilities.scale + 1e-99)) < 50).all()
        ):
            raise NoSolutionError(
                "utilities or scales overflow at these coefficients; make beta or omega smaller", "diverges"
            )
        return utilities

    def journeys(self, place: Ints, destination: Ints, budgets: Floats) -> Journeys:
        """`budgets` is (journeys, resources), in the units of the user."""
        full = np.zeros((len(place), len(self.resources)), np.int64)
        left = full.copy()
        for j, resource in enumerate(self.resources):
            full[:, j] = resource.units(budgets[:, j])
            left[:, j] = resource.after_first_link(place, full[:, j]) if self.given else full[:, j]
        no_paths = np.zeros(len(place) + 1, np.int64), np.zeros(0, np.int64)
        return Journeys(place.astype(np.int64), destination.astype(np.int64), full, left, *no_paths)

    def bounded(self, journeys: Journeys) -> Self:
        """The model with a lower bound on every tally, which finitely many states need."""
        lengths = [
            int(journeys.full[:, j].max() // resource.cost.min(initial=2**62))
            for j, resource in enumerate(self.resources)
            if resource.bounding
        ]
        most = min(lengths, default=None)
        return replace(
            self, resources=tuple(with_credit(resource, self.moves, most) for resource in self.resources)
        )


def link_flows(model: RecursiveLogit, journeys: Journeys, volume: Floats, use: Floats) -> Floats:
    """From the use of each move; a given first link carries its journeys too."""
    flow = sum_by(model.moves.target, use, model.moves.link_count)
    return flow + sum_by(journeys.place, volume, len(flow)) if model.given else flow
