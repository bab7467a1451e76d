"""What asking the users is worth, against offers from the operator's prior: `python -m benchmarks.asking`.

Give `static` or `peak` for one table. The first changes the demo's users, and the second Rivertown's.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import distroute
from benchmarks.measure import header, row
from distroute.io.clock import clock_text
from distroute.negotiation.demo_city import generate_city
from distroute.negotiation.users.population import triangle_quantiles

RIVERTOWN = Path(__file__).parents[1] / "examples" / "rivertown"
PEAK_FACTOR = 1.2  # the whole peak's trips over those of its busiest hour
ARRIVALS = (420.0, 480.0, 540.0)  # the default of `peak.arrivals`, in minutes


def sampled_users(scenario, **settings):
    result = distroute.negotiate(scenario, workers=0, max_rounds=1, **settings)
    with tempfile.TemporaryDirectory() as scratch:
        users = result.save(scratch, report=False) / "scenario" / "users.csv"
        return pl.read_csv(users, schema_overrides={"user_id": pl.String})


def compare(case, scenario, users, **settings):
    tables = {name: scenario.table(name).frame for name in ("nodes", "links")}
    listed = distroute.Scenario(users=users, **tables)
    result = distroute.negotiate(listed, workers=0, unasked=True, time_sensitivity=0.5, **settings)
    asked, unasked = result.share_saved_net, result.share_saved_net_unasked
    row(case, result.status, f"{asked:.2%}", f"{unasked:.2%}", f"{unasked / asked:.0%}")


def by_place(users, end):
    """A standard normal draw for each origin or destination, by user."""
    places = users[end].rank("dense").to_numpy() - 1
    return np.random.default_rng(0).standard_normal(places.max() + 1)[places]


def static():
    city = generate_city()
    users = sampled_users(city)
    header("the users' betas", "status", "net saving", "unasked", "kept")
    compare("as the prior has them", city, users)
    factor = np.exp(0.8 * by_place(users, "origin"))
    compare(
        "log-normal by origin, sigma 0.8", city, users.with_columns(pl.col("beta") * factor / factor.mean())
    )
    compare("twice the prior's", city, users.with_columns(pl.col("beta") * 2))


def peak():
    town = distroute.Scenario(RIVERTOWN)
    users = sampled_users(town, demand_factor=PEAK_FACTOR)
    header("the users' preferred arrivals", "status", "net saving", "unasked", "kept")
    random = np.random.default_rng(1)
    usual = triangle_quantiles(ARRIVALS, random.random(len(users)))
    # The same times, handed out so that each destination has its own part of the peak.
    order = np.argsort(np.argsort(by_place(users, "destination") + 0.5 * random.standard_normal(len(users))))
    cases = {
        "as the prior has them": usual,
        "15 minutes later": usual + 15,
        "half as spread": (usual + ARRIVALS[1]) / 2,
        "the prior's in all, but clustered by destination": np.sort(usual)[order],
    }
    for case, minutes in cases.items():
        arrival = pl.Series([clock_text(round(minute)) for minute in minutes])
        compare(case, town, users.with_columns(arrival_time=arrival), peak=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("static", "peak"):
        {"static": static, "peak": peak}[name]()
