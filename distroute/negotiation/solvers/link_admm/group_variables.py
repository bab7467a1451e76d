"""An OD group's variables and penalties under link-admm.

A group holds an offer, and in each view its own copy of its route times. From its users' responses it
makes three things that must agree with the consensus, each with a multiplier and a penalty:

- Route flows. With route weights g, a gap costs k / g.
- Route times, less the mean time of its users if they head for a site. A gap costs Q = k G + level u u',
  where G = diag(g) - g g' / sum(g) ignores the common level of the times, and u = g / sum(g).
- Its payments, if there is a budget. A gap costs 1 / paid_slope.

Of the equity term a group keeps only the spread among its own users. The spread between pairs is a
quadratic in their mean times, which the projection minimises exactly, however steep it is.
"""

from typing import NamedTuple

from distroute.arrays import Floats
from distroute.numerics.kernels import inner

RELAXATION = 1.3  # proposals overshoot the consensus by this factor, which saves about a third of the rounds


class Copies(NamedTuple):
    """The values that must agree, or their multipliers. A row for each pair and view."""

    flow: Floats  # (rows, routes)
    time: Floats  # (rows, routes)
    paid: Floats


class Metric(NamedTuple):
    """The penalties, and the equity weights that the projection holds along with them; by row."""

    weight: Floats  # g
    penalty: Floats  # k
    time_penalty: Floats  # the k of Q
    level: Floats  # 0 unless the pair heads for a site
    paid_slope: Floats  # the assumed fall of payments per unit of the budget's price; 0 without a budget
    within: Floats  # the weight of a user's squared gap to the mean time of its pair
    between: Floats  # twice the weight of that mean's squared gap to the site's


class Iterate(NamedTuple):
    offer: Floats  # (pairs, routes); the others have a row for each pair and view
    time: Floats
    agreed_mean: Floats  # the users' mean time, toward a site
    gap: Floats  # sum |flow - agreed flow|
    change: Floats  # sum |last change in agreed flow|
    path: Floats  # the changes, added up since the last review


@inner
def weighted_mean(weight: Floats, values: Floats) -> tuple[float, float]:
    """The mean, and the total weight."""
    total = mean = 0.0
    for p in range(len(values)):
        total += weight[p]
        mean += weight[p] * values[p]
    return mean / total, total


@inner
def add_time_penalty(weight: Floats, penalty: float, level: float, values: Floats, out: Floats) -> None:
    """out += Q values."""
    mean, total = weighted_mean(weight, values)
    for p in range(len(values)):
        out[p] += weight[p] * (penalty * (values[p] - mean) + level * mean / total)


@inner
def trip_times(sums: Floats, time: Floats) -> tuple[float, float, float]:
    """The number of users, their mean expected time, and the sum of their squared gaps to it."""
    users = mean = squares = 0.0
    for p in range(len(time)):
        users += sums[p]
        mean += sums[p] * (time[p] - time[0])
    mean = time[0] + (mean / users if users > 0.5 else 0.0)
    column = len(time)
    spread = 0.0
    for p in range(len(time)):
        squares += sums[p] * (time[p] - mean) ** 2
        for q in range(p + 1, len(time)):
            spread -= sums[column] * (time[p] - time[q]) ** 2
            column += 1
    spread += squares
    return users, mean, spread if spread > 1e-10 * squares else 0.0
