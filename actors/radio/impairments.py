"""What the abstract radio, or a wire, does to single messages."""

import numpy as np

from actors.radio.counters import HopCounters
from actors.radio.hops import Clock, Hop
from distroute.arrays import Flags, Floats, Ints
from distroute.negotiation.settings import RadioSettings
from distroute.numerics.draws import uniform_by_number

LONGEST_DELAY = 8  # rounds; a slower message counts as lost


def happens(chance: float, name: str, agents: Ints) -> Flags:
    return uniform_by_number(name, agents) < chance if chance else np.zeros(len(agents), dtype=bool)


def hop_name(seed: int, hop: Hop, clock: Clock, round: int) -> str:
    """What the draws of a channel's messages depend on."""
    return f"{seed} {hop.sender} {hop.receiver} {clock.start} {clock.elapsed} {round}"


def draw_impairments(
    radio: RadioSettings, name: str, agents: Ints, slots: int, slowness: Floats | float = 0.0
) -> tuple[Floats, Ints, Flags]:
    """Each message's delay, the rounds by which it misses its slot, and whether it is lost."""
    delay = np.full(len(agents), radio.latency) + slowness
    if radio.jitter:
        delay -= radio.jitter * np.log1p(-uniform_by_number(f"{name} jitter", agents))
    delay += radio.deadline * happens(radio.reordering, f"{name} reordering", agents)
    lateness = np.ceil(np.clip(delay / radio.deadline - 1 / slots, 0, LONGEST_DELAY + 1)).astype(np.int8)
    return delay, lateness, happens(radio.blind_loss, f"{name} loss", agents) | (lateness > LONGEST_DELAY)


def acknowledged(
    radio: RadioSettings,
    name: str,
    agents: Ints,
    sizes: Ints,
    hop: Hop,
    serial: int,
    slowness: Floats | float = 0.0,
) -> HopCounters:
    """Of messages that are repeated, once a slot, until each has arrived."""
    repeats = np.zeros(len(agents), dtype=np.int64)
    if radio.blind_loss:
        repeats += (
            np.log1p(-uniform_by_number(f"{name} repeats", agents)) / np.log(radio.blind_loss)
        ).astype(int)
    wait = (
        draw_impairments(radio, name, agents, hop.slots, slowness)[0] + repeats * radio.deadline / hop.slots
    )
    lost, size = int(repeats.sum()), int((1 + repeats) @ sizes)
    return HopCounters(
        hop, serial, len(agents) + lost, size, lost, wait=float(wait.max(initial=0)), is_survey=True
    )
