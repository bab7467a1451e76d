"""What the parties of consensus-admm say. Preferences are those that any agent of the party copies."""

from actors.messages import Message
from distroute.arrays import Floats


class FirstPreferences(Message):
    """Opens a start, with what the agents scale their penalties by."""

    preference: Floats
    steepness: Floats  # by link of the network
    site_scales: Floats  # (agents, 2): the typical slope and curvature of a site group's term


class Preferences(Message):
    """The consensus. A row of zeros is a user who is not there."""

    preference: Floats
    penalty_factor: float
    term: float  # K of the soft minimum, or for site groups what a unit of E is worth in travel time


class CopySums(Message):
    """The agents' last proposals that have arrived, summed for each preference."""

    total: Floats  # of rho copy + multiplier
    weight: Floats  # of rho
    gap: float  # the primal residual: the agents' distances from the consensus, summed
    silence: int  # rounds since the quietest agent last took a step
