"""Savings tested in SUMO, and the speed of reading its files: `python -m benchmarks.simulation [PART ...]`.

The parts are reading, demo, sioux-falls, bologna-meso and bologna, which takes seven microscopic runs. Those
with departure times are demo-peak, sioux-falls-peak, sioux-falls-peak-tenfold and bologna-peak.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path
from xml.etree import ElementTree

import distroute
from benchmarks.measure import DATA, header, row
from distroute import Scenario
from distroute.io.network_reader import read_demand, read_network

BOLOGNA = DATA / "networks" / "sumo" / "bologna"
SIOUX_FALLS = DATA / "networks" / "tntp" / "SiouxFalls"
SIOUX_FALLS_PEAK = DATA / "peaks" / "sioux-falls"


def cpu_seconds(function) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def reading() -> None:
    """Bologna with its cars repeated under new ids. The floor is ElementTree's parse of the route file."""
    header("copies of Bologna's routes", "cars", "CPU seconds", "against one copy", "against ElementTree")
    root = ElementTree.parse(BOLOGNA / "joined.rou.xml").getroot()
    cars = [ElementTree.tostring(car, encoding="unicode").strip() for car in root]
    first = None
    for copies in (1, 10):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            for path in BOLOGNA.iterdir():
                shutil.copyfile(path, folder / path.name)
            lines = [car.replace(' id="', f' id="{copy}-', 1) for car in cars for copy in range(copies)]
            (folder / "joined.rou.xml").write_text("\n".join(["<routes>", *lines, "</routes>"]))

            def read(folder=folder):
                scenario = Scenario(folder)
                read_demand(scenario, read_network(scenario))

            seconds = cpu_seconds(read)
            floor = cpu_seconds(lambda folder=folder: ElementTree.parse(folder / "joined.rou.xml"))
        first = first or seconds
        row(copies, f"{len(lines):,}", f"{seconds:.2f}", f"{seconds / first:.1f}", f"{seconds / floor:.1f}")


def saving(name: str, deal: distroute.Result, **settings) -> None:
    test = distroute.simulate(deal, **settings)
    row(
        f"{name}, {test.model}",
        f"{test.vehicles:,.0f}",
        f"{test.static_share_saved:.2%}",
        f"{test.share_saved:.2%} ({test.share_saved_low:.2%} to {test.share_saved_high:.2%})",
        f"{test.baseline_teleports:,.0f}, {test.teleports:,.0f}",
        f"{test.baseline_unfinished:,.0f}, {test.unfinished:,.0f}",
        f"{test.link_time_correlation:.2f}",
        f"{test.link_time_ratio:.2f}",
    )


CASES = {
    "demo": lambda: saving("the demo", distroute.demo()),
    "sioux-falls": lambda: saving("Sioux Falls", distroute.negotiate(SIOUX_FALLS, users=10_000), seeds=3),
    "bologna-meso": lambda: saving("Bologna", distroute.negotiate(BOLOGNA), meso=True),
    "bologna": lambda: saving("Bologna", distroute.negotiate(BOLOGNA)),
}


def peak_saving(name: str, deal: distroute.Result, **settings) -> None:
    test = distroute.simulate(deal, workers=0, **settings)
    row(
        name,
        f"{test.vehicles:,.0f}",
        test.seeds,
        f"{deal.share_saved_net - test.static_share_saved_by_tastes:.1%}",
        f"{test.share_saved_net:.1%} ({test.share_saved_net_low:.1%} to {test.share_saved_net_high:.1%})",
        f"{test.baseline_trip_time_correlation:.2f}, {test.trip_time_correlation:.2f}",
        f"{test.baseline_delay_correlation:.2f}, {test.delay_correlation:.2f}",
        f"{test.baseline_travel_time / test.static_baseline_travel_time:.2f}",
    )
    if deal.departure_fit is not None:
        print(f"\ndeparture_fit {deal.departure_fit:.2f}, shift {deal.departure_shift_minutes:.1f} minutes")
        print(*test.warnings, sep="\n")


def sioux_falls_peak(name: str, factor: int) -> None:
    """A factor on both demand and capacity leaves the negotiation as it is, and gives SUMO more cars."""
    deal = distroute.negotiate(SIOUX_FALLS_PEAK, demand_factor=factor, capacity_factor=factor, workers=0)
    peak_saving(name, deal, seeds=3)


PEAKS = {
    "demo-peak": lambda: peak_saving("the demo", distroute.demo(peak=True, workers=0)),
    "sioux-falls-peak": lambda: sioux_falls_peak("Sioux Falls", 1),
    "sioux-falls-peak-tenfold": lambda: sioux_falls_peak("Sioux Falls, tenfold", 10),
    "bologna-peak": lambda: peak_saving(
        "Bologna", distroute.negotiate(BOLOGNA, peak=True, workers=0), meso=True, seeds=2
    ),
}


def main(parts: list[str]) -> None:
    if unknown := set(parts) - {"reading", *CASES, *PEAKS}:
        raise SystemExit(f"no such part: {', '.join(sorted(unknown))}")
    if "reading" in parts:
        reading()
    if cases := [CASES[part] for part in parts if part in CASES]:
        columns = ("static saving", "in SUMO (95% interval)", "teleports without, with", "unfinished")
        header("case", "vehicles", *columns, "link times: correlation", "simulated over static")
        with distroute.session():
            for case in cases:
                case()
    if peaks := [PEAKS[part] for part in parts if part in PEAKS]:
        savings = ("net saving in the model, without tastes", "in SUMO (95% interval)")
        fits = (
            "trip times: correlation without, with",
            "delays: correlation",
            "simulated over modelled time",
        )
        header("case", "vehicles", "seeds", *savings, *fits)
        for case in peaks:
            case()


if __name__ == "__main__":
    main(sys.argv[1:] or ["reading", *CASES, *PEAKS])
