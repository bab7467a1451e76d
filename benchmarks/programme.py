"""Savings on real networks by an outside check, what stress leaves of them, and the cost of both audits."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import distroute
from benchmarks.measure import DATA, best_time, header, row

TNTP = DATA / "networks" / "tntp"
NETWORKS = dict.fromkeys(("SiouxFalls", "Anaheim", "Winnipeg", "Barcelona", "Chicago-Sketch"), "minutes")
NETWORKS["Eastern-Massachusetts"] = "hours"


def savings(scratch: Path) -> None:
    names = "net saving", "on the open network", "with a quicker route", "worst stress case", "valid"
    header("network, 10,000 users", *names)
    for name, unit in NETWORKS.items():
        result = distroute.negotiate(TNTP / name, users=10_000, time_unit=unit, workers=0)
        folder = result.save(scratch / name, report=False)
        command = [sys.executable, DATA / "tools" / "check_open_network.py", folder]
        outside = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
        stressed = distroute.stress(folder, workers=0)
        row(
            name,
            f"{result.share_saved_net:.3%}",
            f"{outside['open']['share_saved_net_of_payments']:.3%}",
            f"{outside['own']['share_with_a_quicker_route']:.2%}",
            f"{stressed.worst_share_saved_net:.3%}, {stressed.worst_case}",
            distroute.verify(folder).valid,
        )


def audits(scratch: Path) -> None:
    def negotiate() -> Path:
        result = distroute.negotiate(TNTP / "SiouxFalls", users=1_000_000, workers=0)
        return result.save(scratch / "million", report=False)

    whole, folder = best_time(negotiate, 1)
    header("Sioux Falls, a million users", "seconds", "of negotiating and saving")
    for name, audit in (("verify", distroute.verify), ("stress", lambda f: distroute.stress(f, workers=0))):
        seconds = best_time(lambda: audit(folder), 1)[0]  # noqa: B023
        row(name, f"{seconds:.1f}", f"{seconds / whole:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        savings(Path(place))
        audits(Path(place))
