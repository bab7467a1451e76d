"""Finding the program `sumo`, and running it once."""

import os
import re
import shutil
import socket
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
from distroute.simulation.outputs import OUTPUTS, FolderError, Tally, read_links, read_tally, require_whole
from distroute.simulation.peak import TripTally, tally_trips
from distroute.simulation.problem import CASES, OWN_ROUTES, Experiment
from distroute.simulation.route_files import CaseFiles, case_files

_OLDEST = (1, 22)  # the first with the option insertion-checks
_SWITCHES = (
    "tripinfo-output.write-unfinished",
    "tripinfo-output.write-undeparted",
    "no-step-log",
    "no-warnings",
)
_SHOWN_LINES = 12


class Sumo(NamedTuple):
    program: str
    environment: dict[str, str]
    version: str = "unknown"
    notes: tuple[str, ...] = ()  # on those that were passed over


class Run(NamedTuple):
    seed: int
    case: int
    vehicles: int
    unfinished: int  # still driving or waiting at the end, or removed by SUMO
    teleports: int
    rerouted: int  # cars that SUMO took off the route that they were given
    seconds: float  # of all vehicles, from the wish to leave until the arrival or the end
    waiting_seconds: float  # the part of it before they could enter
    payments: float
    link_vehicles: Floats
    link_seconds: Floats  # the mean; NaN on a link without vehicles
    sumo_version: str
    host: str
    trips: TripTally | None = None  # in a peak

    @property
    def schedule_delay(self) -> float:
        return self.trips.schedule_delay if self.trips else 0.0


def find_sumo() -> Sumo:
    """The first that is new enough. If there is none, an InputError says what to install."""
    too_old: list[str] = []
    for sumo in _installed():
        found = re.search(r"(\d+)[._](\d+)\S*", _call(sumo, ["--version"], None))
        if found and (int(found[1]), int(found[2])) < _OLDEST:
            too_old.append(f"{sumo.program} is SUMO {found[0]}, older than {_OLDEST[0]}.{_OLDEST[1]}")
            continue
        notes = tuple(f"{old}, so {sumo.program} was used" for old in dict.fromkeys(too_old))
        return sumo._replace(version=found[0] if found else "unknown", notes=notes)
    cause = too_old[0] if too_old else "SUMO was not found"
    raise InputError(
        f"{cause}; run pip install 'distroute[sumo]' on {socket.gethostname()}, or put `sumo` "
        f"{_OLDEST[0]}.{_OLDEST[1]} or later on its path"
    )


def _installed() -> Iterator[Sumo]:
    """Those of SUMO_BINARY, SUMO_HOME and the path, and then that of the extra."""
    package = find_spec("sumo")
    folder = Path(package.origin).parent if package and package.origin else None
    packaged = folder and shutil.which("sumo", path=folder / "bin")
    home = os.environ.get("SUMO_HOME")
    for program in (
        shutil.which(os.environ.get("SUMO_BINARY", "")),
        home and shutil.which("sumo", path=Path(home, "bin")),
        shutil.which("sumo"),
    ):
        # The extra puts a script on the path, which would leave SUMO running if it were stopped.
        if packaged and program and Path(program).parent == Path(sysconfig.get_path("scripts")):
            break
        if program:
            yield Sumo(program, dict(os.environ))
    if packaged:
        projections = dict.fromkeys(("PROJ_DATA", "PROJ_LIB"), f"{folder}/data/proj")
        yield Sumo(packaged, {**os.environ, **projections, "SUMO_HOME": str(folder)})


def run_case(task: tuple[int, int], experiment: Experiment) -> Run:
    """Run one seed and case in a temporary folder. If SUMO fails, a DistrouteError carries its message."""
    seed, case = task
    sumo = find_sumo()
    own = case_files(experiment, seed, case)
    outputs = [f"--{kind}-output={file}" for kind, file in OUTPUTS.items()]
    switches = [f"--{switch}" for switch in _SWITCHES]
    with tempfile.TemporaryDirectory(prefix="distroute-sumo-") as name:
        folder = Path(name)
        try:
            write_files({**experiment.files, **own.files}, folder)
            arguments = ["-c", f"{CASES[case]}.sumocfg", "--xml-validation", "never", *outputs, *switches]
            _call(sumo, arguments, folder)
            require_whole(folder)
            tally = read_tally(folder, experiment, own.steered)
            link_vehicles, link_seconds = read_links(folder, experiment.edges)
        except OSError as error:
            cause = f"SUMO's files could not be written or read back: {error.strerror}"
            raise FolderError.because(cause, folder) from None
        except (KeyError, ValueError) as error:
            raise DistrouteError(f"the output of SUMO {sumo.version} cannot be read: {error!r}") from None
    return Run(
        seed=seed,
        case=case,
        vehicles=tally.vehicles,
        unfinished=tally.vehicles - tally.arrived,
        teleports=tally.teleports,
        rerouted=tally.rerouted,
        seconds=tally.seconds,
        waiting_seconds=tally.waiting_seconds,
        payments=own.payments,
        link_vehicles=link_vehicles,
        link_seconds=link_seconds,
        sumo_version=sumo.version,
        host=socket.gethostname(),
        trips=_trips(experiment, case, own, tally),
    )


def _trips(experiment: Experiment, case: int, own: CaseFiles, tally: Tally) -> TripTally | None:
    flows = experiment.flows
    if flows.peak is None or own.trips is None:
        return None
    seconds = np.array([tally.car_seconds.get(name, np.nan) for name in own.steered], dtype=float)
    # A scaled scenario leaves some cars out, or adds copies that leave with them.
    weight = np.where(np.isnan(seconds), 0.0, np.maximum(own.copies, 1.0))
    return tally_trips(
        flows.peak,
        case,
        own.trips,
        np.nan_to_num(seconds),
        weight,
        free_flow=flows.routes.along(flows.costs.free_flow_time),
        unit=flows.unit_seconds,
    )


def try_case(task: tuple[int, int], experiment: Experiment) -> Run | str:
    """As `run_case`, but the run with the scenario's own routes is optional: its failure is returned."""
    try:
        return run_case(task, experiment)
    except DistrouteError as error:
        if task[1] != OWN_ROUTES or isinstance(error, FolderError | InputError):
            raise
        return f"the scenario could not be run with its own routes. {' '.join(str(error).splitlines())}"


def require_one_version(first: Run, other: Run) -> None:
    """Versions of SUMO drive differently, and a pair of runs would show that as a saving or a loss."""
    if first.sumo_version != other.sumo_version:
        raise InputError(
            f"a worker on {first.host} has SUMO {first.sumo_version}, and one on {other.host} has "
            f"{other.sumo_version}; install the same version on every worker"
        )


def _call(sumo: Sumo, arguments: list[str], folder: Path | None) -> str:
    try:
        done = subprocess.run(
            [Path(sumo.program).absolute(), *arguments],
            cwd=folder,
            env=sumo.environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
    except OSError as error:
        raise DistrouteError(f"{sumo.program} cannot be started: {error.strerror}") from None
    if done.returncode:
        lines = (done.stderr.strip() or done.stdout.strip() or "It gave no message.").splitlines()
        shown = lines if len(lines) <= _SHOWN_LINES else [*lines[: _SHOWN_LINES - 2], "...", lines[-1]]
        raise DistrouteError("\n".join([f"SUMO failed with exit code {done.returncode}:", *shown]))
    return done.stdout
