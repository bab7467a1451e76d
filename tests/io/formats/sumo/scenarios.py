"""Small SUMO scenarios, and what SUMO itself makes of them.

In the town, `entry` forks into the short road `short1 short2` and the long road `long1 long2`, which join on
`exit`. Every lane allows 20 m/s.
"""

import subprocess
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import pytest

from distroute import Scenario
from distroute.io.diagnostics import Assumption

TOWN = (Path(__file__).parents[1] / "dialects/sumo-closed-edge/town.net.xml").read_text()
SHORT = "entry short1 short2 exit"
LONG = "entry long1 long2 exit"
FLOW = '<flow id="f" begin="0" end="600" number="20" from="entry" to="exit"/>'


class Read(NamedTuple):
    links: dict[str, dict]
    demand: dict[tuple[str, str], float]
    warnings: list[str]
    assumptions: list[str]

    @property
    def background(self):
        return {name: row["background_flow"] for name, row in self.links.items() if row["background_flow"]}


def write(folder, routes=FLOW, additional="", net=TOWN, **options):
    """An option's name has `_` for `-` and `__` for `.`."""
    (folder / "town.net.xml").write_text(net)
    (folder / "town.rou.xml").write_text(f"<routes>{routes}</routes>")
    (folder / "town.add.xml").write_text(f"<additional>{additional}</additional>")
    options |= {"net_file": "town.net.xml", "route_files": "town.rou.xml"}
    options.setdefault("additional_files", "town.add.xml")
    lines = (f'<{name.replace("__", ".").replace("_", "-")} value="{v}"/>' for name, v in options.items())
    (folder / "run.sumocfg").write_text(f"<configuration>{''.join(lines)}</configuration>")
    return folder


def read(folder, **files):
    scenario = Scenario(folder, files=files)
    links = {row["link_id"]: row for row in scenario.table("links").use.cells.to_dicts()}
    demand = {(a, b): volume for a, b, volume in scenario.table("demand").use.cells.iter_rows()}
    assumptions = [note for note in scenario.notes if isinstance(note, Assumption)]
    return Read(links, demand, [note for note in scenario.notes if note not in assumptions], assumptions)


def sumo_home():
    return Path(pytest.importorskip("sumo").SUMO_HOME)


def run(program, folder, *words):
    command = [sumo_home() / "bin" / program, "--xml-validation", "never", *words]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def driven(folder):
    """The route and the seconds of each vehicle that SUMO brings to its end."""
    output = ["--vehroute-output", "driven.out", "--vehroute-output.last-route", "--default.speeddev", "0"]
    run("sumo", folder, "-c", "run.sumocfg", "--human-readable-time", "false", *output)
    vehicles = ElementTree.parse(folder / "driven.out").iter("vehicle")
    return [
        (own.find(".//route").get("edges"), float(own.get("arrival")) - float(own.get("depart")))
        for own in vehicles
    ]
