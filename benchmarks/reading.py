"""Reading speed, and how time and memory grow with the file: `python -m benchmarks.reading`."""

import gzip
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measure import DATA, best_time, header, row
from distroute import InputError, Scenario
from distroute.io.network_reader import read_demand, read_network, read_pairs
from distroute.io.tables import write_table

CHICAGO = DATA / "networks" / "tntp" / "Chicago-Sketch"
ZONES = 387


def read(kind: str, folder: Path, network) -> None:
    """From the file to checked arrays."""
    if kind == "users":
        table = Scenario(folder).table("users")
        table.labels("user_id", unique=True)
        read_pairs(table, network)
        table.numbers("alpha", minimum=0)
        table.numbers("beta", positive=True)
    else:
        read_demand(Scenario(folder), network)


def measure(kind: str, folder: Path) -> dict[str, float]:
    """In a process of its own, so that the peak of memory is this read's."""
    command = [sys.executable, "-m", "benchmarks.reading", kind, str(folder)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def measure_here(kind: str, folder: Path) -> None:
    network = read_network(Scenario(CHICAGO))
    before, clock = peak_megabytes(), os.times().user
    first, _ = best_time(lambda: read(kind, folder, network), repeats=1)
    figures = {"cpu": os.times().user - clock, "megabytes": peak_megabytes() - before}
    again, _ = best_time(lambda: read(kind, folder, network), repeats=2)
    print(json.dumps(figures | {"seconds": min(first, again)}))


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage counts the parent's peak too
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def users_folder(folder: Path, count: int, *, german: bool = False) -> Path:
    rng = np.random.default_rng(0)
    origin, destination = rng.integers(1, ZONES + 1, (2, count))
    columns = {"user_id": np.arange(count), "origin": origin, "destination": destination}
    users = pl.DataFrame(columns | {"alpha": rng.uniform(1, 9, count), "beta": rng.uniform(0.1, 0.3, count)})
    folder.mkdir()
    if german:
        users.write_csv(folder / "users.csv", separator=";", decimal_comma=True, line_terminator="\r\n")
    else:
        write_table(users, folder / "users.csv")
    return folder


def trips_folder(folder: Path, copies: int) -> Path:
    head, mark, body = (CHICAGO / "ChicagoSketch_trips.tntp").read_text().partition("<END OF METADATA>")
    folder.mkdir()
    (folder / "copies_trips.tntp").write_text(head + mark + body * copies)
    return folder


def show(what: str, target: str, figures: dict[str, float]) -> None:
    row(what, target, "{seconds:.2f} s ({cpu:.2f} s of user CPU), {megabytes:.0f} MB".format(**figures))


def show_growth(what: str, small: dict[str, float], large: dict[str, float]) -> None:
    seconds, cpu, memory = (large[name] / small[name] for name in ("seconds", "cpu", "megabytes"))
    row(
        what,
        "about 10 times",
        f"{seconds:.1f} times the time ({cpu:.1f} of user CPU), {memory:.1f} the memory",
    )


def refuse(folder: Path) -> None:
    try:
        Scenario(folder).table("users")
    except InputError:
        return
    raise AssertionError("the file was accepted")


def main() -> None:
    header()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        trips = measure("trips", trips_folder(scratch / "trips", 1))
        show("read Chicago Sketch's 3 MB trip table", "0.5 s", trips)
        show_growth("ten times the trip table", trips, measure("trips", trips_folder(scratch / "ten", 10)))
        users = measure("users", users_folder(scratch / "million", 10**6))
        show("read a million users", "2 s", users)
        german = users_folder(scratch / "german", 10**6, german=True)
        show("the same with semicolons, decimal commas and CRLF", "2 s", measure("users", german))
        show_growth("ten million users", users, measure("users", users_folder(scratch / "more", 10**7)))
        (scratch / "users.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2**22) * 600)
        row(
            "refuse a gzip file that expands to 10 GB",
            "quickly",
            f"{best_time(lambda: refuse(scratch))[0]:.2f} s",
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure_here(sys.argv[1], Path(sys.argv[2]))
    else:
        main()
