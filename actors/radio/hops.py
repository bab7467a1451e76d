"""The hops of a round, and the clock that says where a run is."""

from typing import NamedTuple


class Hop(NamedTuple):
    """A radio transmission from one role, the `sender`, to another, the `receiver`, such as "groups".

    A round's deadline is shared equally among its `slots`; this hop has the one numbered `slot`, from 0.
    """

    sender: str
    receiver: str
    slot: int
    slots: int


class Clock(NamedTuple):
    """Where a run is."""

    start: int = 0
    round: int = 0  # since the route sets last grew
    elapsed: int = 0  # rounds of this start in all
    serial: int = 0  # of the exchange within the run
    exchange: int = 0  # and within the round
    hop: int = 0
    starts_round: bool = False
    residual: float = 0.0  # of the round before
    load: bytes = b""  # under a technology: each RSU's last busy ratio, as 64-bit floats
    now: float = 0.0  # the simulated seconds at the start of the exchange
    waited: float = 0.0  # the simulated seconds from then until this hop began
    hop_seconds: float = 0.0  # and this hop's own, where the platform carries whole messages
    crowds: bytes = b""  # where vehicles move: the packed `Crowds`
    repeats_offers: bool = False  # whether a poll broadcasts what the RSUs hold already

    @property
    def delivered(self) -> float:
        """The simulated seconds at which the parties handle this hop's messages."""
        return self.now + self.waited + self.hop_seconds
