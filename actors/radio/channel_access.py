"""Channel access under a technology: who is granted airtime, and which frames arrive.

A cell's users live on many hosts, which cannot ask each other within a hop. So a crowded cell's grants are
shared out beforehand, by head counts, and loss follows the load of the cell's last exchange.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from actors.radio.counters import (
    AIRTIME,
    BROADCAST_BITS,
    BYTES,
    CELL_ROWS,
    FRAMES,
    LATE,
    LISTENERS,
    LOST,
    MISSED,
    HopCounters,
)
from actors.radio.hops import Clock, Hop
from distroute.arrays import Flags, Floats, Ints, offsets, owners
from distroute.compiler import njit
from distroute.negotiation.radio.availability import silenced
from distroute.negotiation.radio.cells import Cells
from distroute.negotiation.radio.technologies import PAYLOAD_BYTES, frame_count
from distroute.numerics.draws import key_of, uniform_by_number

UNLIMITED = 2**40
UNASKED, HAS_MISSED, HAS_HEARD, IS_LATE, IS_LOST, HAS_ARRIVED = range(6)  # what became of a user
_UNICAST_TRIES = 8
_LEAST_CHANCE = 1e-4  # bounds the repeats of a frame that must arrive


class Grants(NamedTuple):
    """In each crowded cell a hop has `room` for so many of `total` senders, of whom these are some."""

    cells: Ints
    first: Ints
    end: Ints
    total: Ints
    room: Ints

    def by_cell(self, count: int, phase: float) -> Ints:
        """Over all who share a cell, the grants add up to its room, whatever the phase."""
        grants, shift = np.full(count, UNLIMITED), (phase * self.total).astype(np.int64)
        before, after = ((rank * self.room + shift) // self.total for rank in (self.first, self.end))
        grants[self.cells] = after - before
        return grants


@dataclass(frozen=True, eq=False)
class ChannelAccess:
    cells: Cells
    seed: int
    numbers: Ints  # of the users
    cell: Ints
    distance: np.ndarray

    def at(self, clock: Clock) -> Self:
        """These users stand still; `moving_access` has those who do not."""
        return self

    def draw(self, name: str, clock: Clock) -> float:
        return float(uniform_by_number(self._name(name, clock), np.zeros(1, dtype=np.int64))[0])

    def chances(self, clock: Clock) -> Floats:
        """That a frame arrives, by RSU and distance of the table. A last row is for the fallback."""
        cells = self.cells
        load = np.frombuffer(clock.load) if clock.load else np.full(cells.rsus, cells.technology.busy_target)
        shares = cells.technology.delivery.at_loads(load)
        return (1 - cells.radio.loss) * np.vstack([shares, np.ones(shares.shape[1])])

    def on_air(self, clock: Clock) -> Flags:
        """By cell."""
        return ~silenced(self.cells.radio, np.arange(self.cells.count), clock.elapsed)

    @cached_property
    def place(self) -> np.ndarray:
        """Each user's distance, as a fractional column of the table."""
        distances = self.cells.technology.delivery.distances
        return np.interp(self.distance, distances, np.arange(len(distances))).astype(np.float32)

    def _name(self, name: str, clock: Clock) -> str:
        return f"{self.seed} air {clock.serial} {clock.hop} {name}"


@dataclass(frozen=True, eq=False)
class BroadcastAccess(ChannelAccess):
    """Of a shard. An entry of a broadcast serves one pair in one cell, and goes by its first user there."""

    pairs: Ints  # the number of each of the shard's pairs
    first_user: Ints  # by user: that of its entry, within the shard; -1 if another shard has it
    is_split: Flags  # by pair: whether other shards have users of it, so that its entries always go out
    entry_grants: Grants
    answer_grants: Grants

    def exchange(
        self,
        clock: Clock,
        turn: int,
        sizes: tuple[int, int],
        pair: Ints,
        owed: Flags,
        present: Flags,
        awaited: Flags,
        speaks: Flags,
    ) -> tuple[np.ndarray, Ints, Ints]:
        """Broadcast the entries of users who are `owed` one or `awaited`, and carry the answers.

        `sizes` are the bytes of an entry and of an answer. Once its entry goes out, a user is not `owed`. It
        returns what became of each user, and the counts by cell of the way down and the way up.
        """
        count, phase = self.cells.count, self.draw(f"{turn} phase", clock)
        down, up = np.zeros((2, CELL_ROWS, count), dtype=np.int64)
        on_air, first = self.on_air(clock), int(phase * len(pair))
        listens = present & (self.cell >= 0) & on_air[self.cell]
        is_out = _broadcast(
            *(self.cell, self.first_user, pair, self.is_split, on_air, listens, awaited & listens),
            *(owed, self.entry_grants.by_cell(count, phase), first, 8 * sizes[0], down),
        )
        down_key, up_key = (key_of(self._name(f"{turn} {way}", clock)) for way in ("down", "up"))
        outcome = _answer(
            *(self.numbers, self.cell, self.place, self.chances(clock), is_out & listens, speaks),
            *(self.answer_grants.by_cell(count, phase), first, down_key, up_key, down, up),
        )
        up[AIRTIME], up[BYTES] = up[FRAMES] * self.cells.airtime(sizes[1], uplink=True), up[FRAMES] * sizes[1]
        up[FRAMES] *= frame_count(sizes[1])
        up[LOST] *= frame_count(sizes[1])
        return outcome, down, up


@dataclass(frozen=True, eq=False)
class UnicastAccess(ChannelAccess):
    """Of users who each have messages of their own. A frame is acknowledged, and repeated a few times."""

    share: Floats  # by cell: these users' part of all

    def carry(
        self, hop: Hop, clock: Clock, sizes: Ints, sending: Flags, surely: bool
    ) -> tuple[Flags, HopCounters]:
        """Whose messages arrive, and the counts. `surely` repeats each frame until it does, however long."""
        cells, uplink = self.cells, hop.sender == "users"
        who = np.flatnonzero(sending if surely else sending & self.on_air(clock)[self.cell])
        who = np.roll(who, int(self.draw("phase", clock) * len(who)))
        who = who[np.argsort(self.cell[who], kind="stable")]
        start = offsets(frame_count(sizes[who]))
        message = owners(start)
        user, index = who[message], np.arange(start[-1]) - start[message]
        cell, size = self.cell[user], np.minimum(sizes[user] - index * PAYLOAD_BYTES, PAYLOAD_BYTES)
        chance = np.clip(_chances(self.chances(clock), cell, self.place[user]), _LEAST_CHANCE, 1 - 1e-12)
        draw = uniform_by_number(self._name(hop.sender, clock), self.numbers[user] + (index << 32))
        needed = 1 + (np.log1p(-draw) / np.log1p(-chance)).astype(np.int64)
        tries = needed if surely else np.minimum(needed, _UNICAST_TRIES)
        each = np.where(
            cell < cells.rsus, *(its.airtime(size, uplink) for its in (cells.technology, cells.fallback))
        )

        # A cell's first message always goes, or one that is longer than a hop never would.
        spent, own = np.r_[0, np.cumsum(tries * each)][start], self.cell[who]
        head = np.searchsorted(own, own)
        fits = spent[1:] - spent[head] <= (self.share * cells.room(hop.slots))[own]
        fits |= surely | (head == np.arange(len(who)))
        counts = np.zeros((CELL_ROWS, cells.count), dtype=np.int64)
        rows = {FRAMES: tries, BYTES: tries * size, AIRTIME: tries * each, LOST: tries - (needed == tries)}
        for row, values in rows.items():
            np.add.at(counts[row], cell, values * fits[message])
        np.add.at(counts[LATE], own, ~fits)
        arrives = np.zeros(len(sending), dtype=bool)
        arrives[who] = fits & (np.bincount(message, needed > tries, len(who)) == 0)
        sending_seconds = np.bincount(message, tries * cells.technology.frame_interval(each), len(who))
        wait = float(sending_seconds[fits & (own < cells.rsus)].max(initial=0)) * uplink
        return arrives, HopCounters(hop, clock.serial, wait=wait, is_survey=surely, cells=counts)


@njit(cache=True)
def _broadcast(
    cell: Ints,
    first_user: Ints,
    pair: Ints,
    is_split: Flags,
    on_air: Flags,
    listens: Flags,
    awaited: Flags,
    owed: Flags,
    grants: Ints,
    first: int,
    entry_bits: int,
    counts: Ints,
) -> Flags:
    """By user: whether its entry goes out. Grants are taken from the user `first` on."""
    users = len(cell)
    is_due, is_out = np.zeros(users, np.bool_), np.zeros(users, np.bool_)
    for user in range(users):
        entry = first_user[user]
        if entry >= 0 and listens[user] and (awaited[user] or owed[user]):
            is_due[entry] = True
    for step in range(users):
        user = first + step - users * (first + step >= users)
        at, always = cell[user], is_split[pair[user]]
        if first_user[user] != user or at < 0 or not (is_due[user] or (always and on_air[at])):
            continue
        if grants[at] > 0 or always:
            grants[at] -= 1
            counts[BROADCAST_BITS, at] += entry_bits
            is_out[user] = True
        else:
            counts[LATE, at] += 1
    for user in range(users):
        is_out[user] = first_user[user] < 0 or is_out[first_user[user]]
        owed[user] &= not is_out[user]
    return is_out


@njit(cache=True)
def _answer(
    numbers: Ints,
    cell: Ints,
    place: np.ndarray,
    chances: Floats,
    is_asked: Flags,
    speaks: Flags,
    grants: Ints,
    first: int,
    down_key: np.uint64,
    up_key: np.uint64,
    down: Ints,
    up: Ints,
) -> np.ndarray:
    """A user who hears its entry and has something to say sends one answer, if it has a grant."""
    users = len(cell)
    outcome = np.full(users, UNASKED, np.int8)
    for step in range(users):
        user = first + step - users * (first + step >= users)
        if not is_asked[user]:
            continue
        at = cell[user]
        chance = _chance(chances, at, place[user])
        down[LISTENERS, at] += 1
        down[BROADCAST_BITS, at] += 1
        if _uniform(down_key, numbers[user]) >= chance:
            outcome[user] = HAS_MISSED
            down[MISSED, at] += 1
        elif not speaks[user]:
            outcome[user] = HAS_HEARD
        elif grants[at] <= 0:
            outcome[user] = IS_LATE
            up[LATE, at] += 1
        else:
            grants[at] -= 1
            up[FRAMES, at] += 1
            outcome[user] = HAS_ARRIVED if _uniform(up_key, numbers[user]) < chance else IS_LOST
            up[LOST, at] += outcome[user] == IS_LOST
    return outcome


@njit(cache=True)
def _chances(chances: Floats, cell: Ints, place: np.ndarray) -> Floats:
    return np.array([_chance(chances, cell[i], place[i]) for i in range(len(cell))])


@njit(cache=True, inline="always")
def _chance(chances: Floats, cell: int, place: float) -> float:
    row, column = min(cell, len(chances) - 1), min(int(place), chances.shape[1] - 2)
    return chances[row, column] + (place - column) * (chances[row, column + 1] - chances[row, column])


@njit(cache=True, inline="always")
def _uniform(key: np.uint64, number: int) -> float:
    """As `uniform_by_number`."""
    bits = np.uint64(number) * np.uint64(0x9E3779B97F4A7C15) + key
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
