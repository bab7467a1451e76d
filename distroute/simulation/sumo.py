"""Finding the program `sumo`, running it once, and reading what it wrote.

SUMO does not escape the ids in its output, which is then not always XML. So it is read line by line.
"""

import os
import re
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distroute.arrays import Floats
from distroute.errors import DistrouteError, InputError
from distroute.io.formats.sumo.files import write_files
from distroute.io.formats.sumo.mesoscopic import BACKGROUND
from distroute.io.formats.xml_elements import escaped
from distroute.simulation.problem import CASES, OWN_ROUTES, Experiment
from distroute.simulation.route_files import case_files

_OUTPUTS = {"tripinfo": ".trips.xml", "edgedata": ".edges.xml", "statistic": ".statistics.xml"}
_SWITCHES = (
    "tripinfo-output.write-unfinished",
    "tripinfo-output.write-undeparted",
    "no-step-log",
    "no-warnings",
)
_TRIP = re.compile(r' departDelay="([^"]*)" arrival="([^"]*)".* duration="([^"]*)"')
_EDGE = re.compile(r'\s*<edge id="(.*)" (sampledSeconds=.*)')
_FIGURE = re.compile(r'(\w+)="([^"]*)"')
_SHOWN_LINES = 12


class Run(NamedTuple):
    seed: int
    case: int
    vehicles: int
    unfinished: int  # still driving or waiting at the end, or removed by SUMO
    teleports: int
    seconds: float  # of all vehicles, from the wish to leave until the arrival or the end
    waiting_seconds: float  # the part of it before they could enter
    payments: float
    link_vehicles: Floats
    link_seconds: Floats  # the mean; NaN on a link without vehicles


def find_sumo() -> tuple[str, dict[str, str]]:
    """The program and its environment: by SUMO_BINARY, SUMO_HOME or the path, else that of the extra."""
    home = os.environ.get("SUMO_HOME")
    own = shutil.which(os.environ.get("SUMO_BINARY", "")) or (
        home and shutil.which("sumo", path=Path(home, "bin"))
    )
    own = own or shutil.which("sumo")
    package = find_spec("sumo")
    folder = Path(package.origin).parent if package and package.origin else None
    packaged = folder and shutil.which("sumo", path=folder / "bin")
    # The extra puts a script on the path, which would leave SUMO running if it were stopped.
    if packaged and (not own or Path(own).parent == Path(sysconfig.get_path("scripts"))):
        projections = dict.fromkeys(("PROJ_DATA", "PROJ_LIB"), f"{folder}/data/proj")
        return packaged, {**os.environ, **projections, "SUMO_HOME": str(folder)}
    if not own:
        raise InputError("SUMO was not found; run pip install 'distroute[sumo]', or put `sumo` on the path")
    return own, dict(os.environ)


def sumo_version() -> str:
    """Raises an InputError that says what to install if there is no SUMO."""
    found = re.search(r"\d+\.\d+\S*", _call(["--version"], None))
    return found[0] if found else "unknown"


def run_case(task: tuple[int, int], experiment: Experiment) -> Run:
    """Run one seed and case in a temporary folder. If SUMO fails, a DistrouteError carries its message."""
    seed, case = task
    own = case_files(experiment, seed, case)
    with tempfile.TemporaryDirectory(prefix="distroute-sumo-") as name:
        folder = Path(name)
        try:
            write_files({**experiment.files, **own.files}, folder)
            outputs = [f"--{kind}-output={file}" for kind, file in _OUTPUTS.items()]
            switches = [f"--{switch}" for switch in _SWITCHES]
            _call(["-c", f"{CASES[case]}.sumocfg", "--xml-validation", "never", *outputs, *switches], folder)
            totals = _statistics(folder / _OUTPUTS["statistic"])
            arrived, listed, seconds, waiting = _trips(folder / _OUTPUTS["tripinfo"], experiment.generated)
            by_link = _edges(folder / _OUTPUTS["edgedata"], experiment.edges)
            # Vehicles that SUMO gave up inserting are loaded but not listed; so are those that scaling drops.
            scaled = any(getattr(item, "copies", 1) != 1 for item in experiment.traffic)
            vehicles = listed if scaled else max(listed, int(totals["loaded"]) - experiment.stand_ins)
            teleports = int(totals["total"])
        except (OSError, KeyError, ValueError) as error:
            raise DistrouteError(f"SUMO's files could not be written or read back: {error!r}") from None
    return Run(seed, case, vehicles, vehicles - arrived, teleports, seconds, waiting, own.payments, *by_link)


def try_case(task: tuple[int, int], experiment: Experiment) -> Run | str:
    """As `run_case`, but the run with the scenario's own routes is optional: its failure is returned."""
    try:
        return run_case(task, experiment)
    except DistrouteError as error:
        if task[1] != OWN_ROUTES:
            raise
        return f"the scenario could not be run with its own routes. {' '.join(str(error).splitlines())}"


def _call(arguments: list[str], folder: Path | None) -> str:
    program, environment = find_sumo()
    try:
        done = subprocess.run(
            [Path(program).absolute(), *arguments],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
    except OSError as error:
        raise DistrouteError(f"{program} cannot be started: {error.strerror}") from None
    if done.returncode:
        lines = (done.stderr.strip() or done.stdout.strip() or "It gave no message.").splitlines()
        shown = lines if len(lines) <= _SHOWN_LINES else [*lines[: _SHOWN_LINES - 2], "...", lines[-1]]
        raise DistrouteError("\n".join([f"SUMO failed with exit code {done.returncode}:", *shown]))
    return done.stdout


def _lines(path: Path, *tags: str) -> Iterator[str]:
    starts = tuple(f"<{tag} " for tag in tags)
    with path.open(encoding="utf-8", errors="replace") as file:
        yield from (line for line in file if line.lstrip().startswith(starts))


def _statistics(path: Path) -> dict[str, str]:
    return dict(_FIGURE.findall("".join(_lines(path, "vehicles", "teleports"))))


def _trips(path: Path, has_stand_ins: bool) -> tuple[int, int, float, float]:
    """The vehicles that arrived and that are listed, their seconds in all, and those before they entered."""
    arrived = listed = 0
    seconds = waiting = 0.0
    for line in _lines(path, "tripinfo"):
        if (found := _TRIP.search(line)) and not (has_stand_ins and f' vType="{BACKGROUND}"' in line):
            delay, arrival, duration = map(float, found.groups())
            listed += 1
            arrived += arrival >= 0 and ' vaporized=""' in line
            seconds, waiting = seconds + delay + duration, waiting + delay
    return arrived, listed, seconds, waiting


def _edges(path: Path, edges: list[str | None]) -> tuple[Floats, Floats]:
    link_of = {text: link for link, edge in enumerate(edges) if edge for text in (escaped(edge), edge)}
    vehicles, seconds = np.zeros(len(edges)), np.full(len(edges), np.nan)
    for line in _lines(path, "edge"):
        if (found := _EDGE.match(line)) and found[1] in link_of:
            link, figures = link_of[found[1]], dict(_FIGURE.findall(found[2]))
            vehicles[link] = float(figures["departed"]) + float(figures["entered"])
            seconds[link] = float(figures.get("traveltime", "nan"))
    return vehicles, seconds
