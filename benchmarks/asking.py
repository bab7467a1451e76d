"""What asking the users is worth, against offers from the operator's prior: `python -m benchmarks.asking`.

Give `static` or `peak` for one table. All cases are on the demo's city, whose users are then changed.
"""

import sys
import tempfile

import numpy as np
import polars as pl

import distroute
from benchmarks.measure import header, row
from distroute.io.clock import clock_text
from distroute.negotiation.demo_city import generate_city
from distroute.negotiation.users.population import triangle_quantiles

ARRIVALS = (420.0, 480.0, 540.0)  # the default of `peak.arrivals`, in minutes


def demo_users(**settings):
    with tempfile.TemporaryDirectory() as folder:
        result = distroute.demo(workers=0, max_rounds=1, **settings).save(folder, report=False)
        return pl.read_csv(result / "scenario" / "users.csv", schema_overrides={"user_id": pl.String})


def compare(case, users, **settings):
    city = generate_city()
    tables = {name: city.table(name).frame for name in ("nodes", "links")}
    scenario = distroute.Scenario(files={"coordinate_unit": "km"}, users=users, **tables)
    result = distroute.negotiate(scenario, workers=0, unasked=True, time_sensitivity=0.5, **settings)
    asked, unasked = result.share_saved_net, result.share_saved_net_unasked
    row(case, result.status, f"{asked:.2%}", f"{unasked:.2%}", f"{unasked / asked:.0%}")


def by_place(users, end):
    """A standard normal draw for each origin or destination, by user."""
    places = users[end].rank("dense").to_numpy() - 1
    return np.random.default_rng(0).standard_normal(places.max() + 1)[places]


def static():
    users = demo_users()
    header("the users' betas", "status", "net saving", "unasked", "kept")
    compare("as the prior has them", users)
    factor = np.exp(0.8 * by_place(users, "origin"))
    compare("log-normal by origin, sigma 0.8", users.with_columns(pl.col("beta") * factor / factor.mean()))
    compare("twice the prior's", users.with_columns(pl.col("beta") * 2))


def peak():
    users = demo_users(peak=True)
    header("the users' preferred arrivals", "status", "net saving", "unasked", "kept")
    random = np.random.default_rng(1)
    usual = triangle_quantiles(ARRIVALS, random.random(len(users)))
    # The same times, handed out so that each destination has its own part of the peak.
    order = np.argsort(np.argsort(by_place(users, "destination") + 0.5 * random.standard_normal(len(users))))
    cases = {
        "as the prior has them": usual,
        "10 minutes later": usual + 10,
        "20 minutes later": usual + 20,
        "half as spread": (usual + ARRIVALS[1]) / 2,
        "the prior's in all, but clustered by destination": np.sort(usual)[order],
    }
    for case, minutes in cases.items():
        arrival = pl.Series([clock_text(round(minute)) for minute in minutes])
        compare(case, users.with_columns(arrival_time=arrival), peak=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("static", "peak"):
        {"static": static, "peak": peak}[name]()
