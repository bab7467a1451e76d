"""How believable the default baseline is, on real networks, and what the saving depends on."""

import polars as pl

import distroute
from benchmarks.measure import DATA, header, row
from benchmarks.programme import NETWORKS, TNTP
from distroute.negotiation.result import NegotiationResult

RIVERTOWN = "examples/rivertown"
CITIES = ("bologna", "wildau")


def share_beyond_the_bound(result: NegotiationResult) -> float:
    """Of the baseline's travellers, from the table of routes alone."""
    settings = result.settings
    quickest = pl.col("baseline_time").min().over("origin", "destination")
    bound = settings.max_detour * quickest + settings.detour_allowance
    return result.route_flows.filter(pl.col("baseline_time") > bound)["baseline_flow"].sum() / result.users


def networks() -> None:
    header(
        "network", "excess, minutes", "beyond the bound", "saved", "of that, relief", "net saving", "status"
    )
    runs = {name: (TNTP / name, {"users": 10_000, "time_unit": unit}) for name, unit in NETWORKS.items()}
    runs |= {name: (DATA / "networks" / "sumo" / name, {}) for name in CITIES}
    for name, (scenario, settings) in runs.items():
        result = distroute.negotiate(scenario, workers=0, **settings)
        row(
            name,
            f"{result.baseline_excess_time / result.settings.minute:.2f}",
            f"{share_beyond_the_bound(result):.2%}",
            f"{result.share_saved:.2%}",
            f"{result.share_saved_by_relief / result.share_saved:.0%}" if result.share_saved else "",
            f"{result.share_saved_net:.2%}",
            result.status,
        )


def rivertown() -> None:
    header("Rivertown", "net saving")
    cases = {f"routes = {count}": {"routes": count} for count in (3, 5, 8)}
    cases["money in cents"] = {"value_of_time": 50, "beta_range": (12, 24)}
    for name, settings in cases.items():
        row(name, f"{distroute.negotiate(RIVERTOWN, workers=0, **settings).share_saved_net:.3%}")


if __name__ == "__main__":
    networks()
    rivertown()
