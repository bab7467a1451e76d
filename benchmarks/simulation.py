"""Savings tested in SUMO, and the speed of reading its files: `python -m benchmarks.simulation [PART ...]`.

The parts are reading, demo, sioux-falls, bologna-meso and bologna. The last takes seven microscopic runs.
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


def main(parts: list[str]) -> None:
    if "reading" in parts:
        reading()
    if cases := [CASES[part] for part in parts if part != "reading"]:
        columns = ("static saving", "in SUMO (95% interval)", "teleports without, with", "unfinished")
        header("case", "vehicles", *columns, "link times: correlation", "simulated over static")
        with distroute.session():
            for case in cases:
                case()


if __name__ == "__main__":
    main(sys.argv[1:] or ["reading", *CASES])
