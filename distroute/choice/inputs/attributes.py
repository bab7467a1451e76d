"""The allowed turns of a scenario, and the attributes of its links and turns by name."""

from difflib import get_close_matches

import numpy as np

from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.choice.moves import Moves
from distroute.errors import InputError
from distroute.io.network_reader import read_network
from distroute.io.scenario import Scenario
from distroute.io.tables import Table
from distroute.network.demand import pair_keys

LINK_COUNT = "link_count"
TURN_FLAGS = ("left_turn", "right_turn", "u_turn")
_TURN_DEGREES, _U_TURN_DEGREES = 30.0, 177.0


class Attributes:
    """A scenario's network, its moves, and any attribute of those by name."""

    def __init__(self, scenario: Scenario, *, origins: bool):
        self.network = read_network(scenario)
        self.notes: list[str] = []
        self._links, self._turns = scenario.table("links"), scenario.optional("turns")
        turns = self._all_turns() if self._turns is None else self._listed_turns(self._turns)
        source, target, self._turn_rows = turns
        self._turn_count, places = len(source), self.network.link_count
        if origins:
            leaving = self.network.leaving
            source = np.concatenate([source, places + owners(leaving.start)])
            target = np.concatenate([target, leaving.links])
            places += self.network.node_count
        start = offsets(np.bincount(source, minlength=places))
        source, target = source.astype(np.int64), target.astype(np.int64)
        self.moves = Moves(start, source, target, self.network.head, np.argsort(target, kind="stable"))

    def of_moves(self, name: str, setting: str) -> Floats:
        """The attribute of the link entered, or of the turn; a move from an origin makes no turn."""
        if not self.is_turn(name, setting):
            return self.of_links(name, setting)[self.moves.target]
        if self._turns is not None and self._turns.has(name):
            turns = self._turns.numbers(name)[self._turn_rows]
        else:
            turns = self._flag(name)
        return np.concatenate([turns, np.zeros(len(self.moves.target) - self._turn_count)])

    def of_links(self, name: str, setting: str) -> Floats:
        if self.is_turn(name, setting):
            raise InputError(f"{setting}: {name!r} belongs to turns; name a column of {self._links.name}")
        return np.ones(len(self._links)) if name == LINK_COUNT else self._links.numbers(name)

    def is_turn(self, name: str, setting: str) -> bool:
        of_links = name == LINK_COUNT or self._links.has(name)
        of_turns = self._turns is not None and self._turns.has(name)
        if of_links and of_turns:
            raise InputError(f"{setting}: {name!r} is an attribute of both links and turns; rename one")
        if not (of_links or of_turns or name in TURN_FLAGS):
            listed = [] if self._turns is None else self._turns.columns
            known = [LINK_COUNT, *self._links.columns, *listed, *TURN_FLAGS]
            known = [column for column in dict.fromkeys(known) if not column.endswith("_id")]
            nearest = get_close_matches(name, known, n=1, cutoff=0)[0]
            raise InputError(
                f"{setting}: there is no attribute {name!r}; did you mean {nearest!r}? "
                f"The attributes are {', '.join(known)}"
            )
        return not of_links

    def _all_turns(self) -> tuple[Ints, Ints, Ints]:
        source, target = self.network.turns()
        allowed = ~self.network.is_banned(source, target)
        return source[allowed], target[allowed], np.arange(0)

    def _listed_turns(self, turns: Table) -> tuple[Ints, Ints, Ints]:
        network = self.network
        source, target = (
            turns.positions(c, network.link_ids, "link") for c in ("from_link_id", "to_link_id")
        )
        apart = network.head[source] != network.tail[target]
        turns.reject(apart, "to_link_id", "does not start where from_link_id ends; remove the row")
        _, rows = np.unique(pair_keys(source, target), return_index=True)
        repeated = ~np.isin(np.arange(len(turns)), rows)
        turns.reject(repeated, "to_link_id", "is listed twice after this from_link_id; keep one row")
        rows = rows[network.through[network.head[source[rows]]]]
        rows = rows[~network.is_banned(source[rows], target[rows])]
        return source[rows], target[rows], rows

    def _flag(self, name: str) -> Floats:
        network = self.network
        before, after = self.moves.source[: self._turn_count], self.moves.target[: self._turn_count]
        if network.coordinates is None and name == "u_turn":
            self.notes.append("there are no coordinates, so u_turn is a move back to the node just left")
            return (network.tail[before] == network.head[after]).astype(float)
        if network.coordinates is None:
            raise InputError(f"{name} needs a column in turns.csv, or x_coord and y_coord in nodes.csv")
        heading = network.coordinates[network.head] - network.coordinates[network.tail]
        if np.isnan(heading).any():
            link = network.link_ids[int(np.isnan(heading).any(axis=1).argmax())]
            raise InputError(f"{name}: an end of link {link!r} has no coordinates; add them to nodes.csv")
        return turn_flags(heading[before], heading[after])[name].astype(float)


def turn_flags(before: Floats, after: Floats) -> dict[str, Flags]:
    """Classify changes of heading, given as (turns, 2) vectors. A link of no length makes no turn."""
    cross = before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]
    angle = np.degrees(np.arctan2(cross, (before * after).sum(axis=1)))
    angle[~(before.any(axis=1) & after.any(axis=1))] = 0
    back = np.abs(angle) > _U_TURN_DEGREES
    left, right = (angle > _TURN_DEGREES) & ~back, (angle < -_TURN_DEGREES) & ~back
    return dict(zip(TURN_FLAGS, (left, right, back), strict=True))


def nonzero_median(values: Floats) -> float:
    """The usual size of a link attribute, whatever the number of connectors."""
    return float(np.median(values[values != 0])) if values.any() else 0.0
