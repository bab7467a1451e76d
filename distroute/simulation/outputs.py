"""What a run of SUMO wrote, accepted only if it is whole and accounts for every vehicle.

SUMO exits with 0 when its disk is full, or when a signal stops it early. It also does not escape the ids in
its output, which is then not always XML. So the files are read line by line, and checked against each other.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from distroute.arrays import Floats
from distroute.errors import DistrouteError
from distroute.io.formats.sumo.mesoscopic import BACKGROUND
from distroute.io.formats.xml_elements import escaped, seconds
from distroute.simulation.problem import Experiment

OUTPUTS = {"tripinfo": ".trips.xml", "edgedata": ".edges.xml", "statistic": ".statistics.xml"}
_LAST_LINES = {"tripinfo": b"</tripinfos>", "edgedata": b"</meandata>", "statistic": b"</statistics>"}
_TRIP = re.compile(
    r'<tripinfo id="(?P<id>.*)" depart="(?P<depart>[^"]*)".* departDelay="(?P<delay>[^"]*)" '
    r'arrival="(?P<arrival>[^"]*)".* duration="(?P<duration>[^"]*)".* rerouteNo="(?P<reroutes>\d+)"'
)
_EDGE = re.compile(r'\s*<edge id="(.*)" (sampledSeconds=.*)')
_FIGURE = re.compile(r'(\w+)="([^"]*)"')


class FolderError(DistrouteError):
    """The folder of a run did not take all its files, which is no fault of the scenario."""

    @classmethod
    def because(cls, cause: str, folder: Path) -> "FolderError":
        return cls(
            f"{cause}. The temporary folder {folder.parent} is probably full; free some space, or set TMPDIR "
            "to a folder with more"
        )


@dataclass
class Tally:
    """The vehicles of one run, without the stand-ins for background flow."""

    vehicles: int = 0
    arrived: int = 0
    rerouted: int = 0  # of the cars that were given a route
    teleports: int = 0
    seconds: float = 0.0  # from the wish to leave until the arrival, or else until the end of the run
    waiting_seconds: float = 0.0  # the part of it before they could enter
    car_seconds: dict[str, float] = field(
        default_factory=dict
    )  # in a peak: of each car that was given a route


def require_whole(folder: Path) -> None:
    for kind, name in OUTPUTS.items():
        with (folder / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 64, 0))
            if not file.read().rstrip().endswith(_LAST_LINES[kind]):
                raise FolderError.because(f"SUMO's {kind} output is cut short", folder)


def read_tally(folder: Path, experiment: Experiment, steered: Mapping[str, float]) -> Tally:
    """`steered` has the id and the time of departure of each car that was given a route."""
    totals = _statistics(folder / OUTPUTS["statistic"])
    end = seconds(experiment.options["end"])
    if (stopped := float(totals["performance.end"])) < end - 0.01:
        raise DistrouteError(
            f"SUMO stopped at {stopped:,.0f} s, before the end at {end:,.0f} s, as it does on a signal or at "
            "max-num-teleports; run it again, without that option"
        )
    tally = Tally(teleports=int(totals["teleports.total"]))
    unlisted = dict(steered)
    entered = 0
    waiting = 0
    for line in _lines(folder / OUTPUTS["tripinfo"], "tripinfo"):
        if not (trip := _TRIP.search(line)):
            continue
        depart = float(trip["depart"])
        entered += depart >= 0
        waiting += depart < 0
        if experiment.generated and f' vType="{BACKGROUND}"' in line:
            continue
        has_arrived = float(trip["arrival"]) >= 0 and ' vaporized=""' in line
        # A vehicle that SUMO took off the road counts up to the end, so that losing it is never a saving.
        driving = float(trip["duration"]) if has_arrived or depart < 0 else end - depart
        tally.vehicles += 1
        tally.arrived += has_arrived
        tally.seconds += float(trip["delay"]) + driving
        tally.waiting_seconds += float(trip["delay"])
        if unlisted.pop(trip["id"], None) is not None:
            tally.rerouted += trip["reroutes"] != "0"
            if experiment.flows.peak:
                tally.car_seconds[trip["id"]] = float(trip["delay"]) + driving

    # A saved state brings along the count of vehicles that had arrived before it.
    inserted = int(totals["vehicles.inserted"])
    is_consistent = entered <= inserted if "load-state" in experiment.options else entered == inserted
    if not is_consistent or waiting < int(totals["vehicles.waiting"]):
        raise DistrouteError(
            f"SUMO lists the trips of {entered + waiting:,} vehicles, but had {inserted:,} on the road and "
            f"{int(totals['vehicles.waiting']):,} waiting. Either its output is damaged, or the scenario "
            "takes the tripinfo device from some vehicles"
        )
    if not experiment.is_scaled:  # or else SUMO has dropped vehicles that were never meant to travel
        _add_unlisted(tally, int(totals["vehicles.loaded"]) - experiment.stand_ins, unlisted, end)
    return tally


def _add_unlisted(tally: Tally, loaded: int, unlisted: Mapping[str, float], end: float) -> None:
    """SUMO lists no trip for a vehicle that it refused to insert. Such a car waits up to the end."""
    refused = [depart for depart in unlisted.values() if depart < end]
    if tally.vehicles + len(refused) > max(loaded, tally.vehicles):
        raise DistrouteError(
            f"SUMO has no trace of {tally.vehicles + len(refused) - loaded:,} of the cars that it was given; "
            "run it again"
        )
    waited = sum(end - depart for depart in refused)
    tally.car_seconds |= {name: end - depart for name, depart in unlisted.items() if depart < end}
    tally.vehicles = max(tally.vehicles, loaded)
    tally.seconds += waited
    tally.waiting_seconds += waited


def read_links(folder: Path, edges: list[str | None]) -> tuple[Floats, Floats]:
    """Each link's vehicles and their mean seconds, which are NaN on a link without vehicles."""
    link_of = {text: link for link, edge in enumerate(edges) if edge for text in (escaped(edge), edge)}
    vehicles = np.zeros(len(edges))
    link_seconds = np.full(len(edges), np.nan)
    for line in _lines(folder / OUTPUTS["edgedata"], "edge"):
        if (found := _EDGE.match(line)) and found[1] in link_of:
            link = link_of[found[1]]
            figures = dict(_FIGURE.findall(found[2]))
            vehicles[link] = float(figures["departed"]) + float(figures["entered"])
            link_seconds[link] = float(figures.get("traveltime", "nan"))
    return vehicles, link_seconds


def _statistics(path: Path) -> dict[str, str]:
    return {
        f"{tag}.{name}": value
        for tag in ("performance", "vehicles", "teleports")
        for line in _lines(path, tag)
        for name, value in _FIGURE.findall(line)
    }


def _lines(path: Path, tag: str) -> Iterator[str]:
    with path.open(encoding="utf-8", errors="replace") as file:
        yield from (line for line in file if line.lstrip().startswith(f"<{tag} "))
