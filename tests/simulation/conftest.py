"""A small town that SUMO's own netconvert builds.

Cars enter on `in#0` and leave on `out[1]`. They may not turn onto `short`, and `busway` is closed to them, so
they go north or south. `side` also leaves the first junction, and feeds `short`.
"""

import shutil
import subprocess
from pathlib import Path

import pytest

NODES = """<nodes>
<node id="W" x="500000" y="5000000"/> <node id="A" x="500300" y="5000000"/>
<node id="N" x="500500" y="5000200"/> <node id="S" x="500500" y="4999650"/>
<node id="B" x="500700" y="5000000" type="traffic_light"/> <node id="E" x="501000" y="5000000"/>
<node id="V" x="500200" y="5000200"/> <node id="M" x="500500" y="5000050"/>
<location netOffset="0,0" convBoundary="0,0,1,1" origBoundary="0,0,1,1"
 projParameter="+proj=utm +zone=32 +ellps=WGS84 +datum=WGS84 +units=m +no_defs"/>
</nodes>"""
EDGES = """<edges>
<edge id="in#0" from="W" to="A" numLanes="3" speed="10"><lane index="0" allow="bus"/></edge>
<edge id="side" from="V" to="A" speed="10"/> <edge id="short" from="A" to="B" speed="10"/>
<edge id="north1" from="A" to="N" speed="10"/> <edge id="north2" from="N" to="B" speed="10"/>
<edge id="south1" from="A" to="S" speed="10"/> <edge id="south2" from="S" to="B" speed="10"/>
<edge id="busway" from="A" to="M" speed="10" allow="bus"/> <edge id="busway2" from="M" to="B" allow="bus"/>
<edge id="out[1]" from="B" to="E" numLanes="2" speed="10"/>
</edges>"""
CONNECTIONS = """<connections>
<connection from="in#0" to="north1" fromLane="2" toLane="0"/>
<connection from="in#0" to="south1" fromLane="1" toLane="0"/>
<connection from="in#0" to="busway" fromLane="0" toLane="0"/>
<connection from="in#0" to="short" fromLane="0" toLane="0"/>
</connections>"""
ROUTES = """<routes>
<vType id="bus" vClass="bus"/>
<flow id="cars" from="in#0" to="out[1]" begin="15:00:00" end="15:05:00" vehsPerHour="1200" departLane="best"/>
<vehicle id="bus" type="bus" depart="15:00:10"><route edges=" in#0 short  out[1] "/></vehicle>
<trip id="errand" depart="15:01:00" from="side" to="out[1]" via="south1"/>
<trip id="neighbour" depart="15:02:00" from="side" to="north2"/>
</routes>"""
CONFIGURATION = """<configuration>
<input><net-file value="town.net.xml"/><route-files value="town.rou.xml"/>{}</input>
<time><begin value="15:00:00"/></time>
</configuration>"""


@pytest.fixture(scope="session")
def sumo_program():
    """Runs one of SUMO's programs in a folder."""
    home = Path(pytest.importorskip("sumo").SUMO_HOME)

    def call(name, folder, *words):
        command = [home / "bin" / name, "--xml-validation", "never", *words]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done

    return call


@pytest.fixture(scope="session")
def town_network(tmp_path_factory, sumo_program):
    folder = tmp_path_factory.mktemp("plain")
    for name, text in {"n.xml": NODES, "e.xml": EDGES, "c.xml": CONNECTIONS}.items():
        (folder / name).write_text(text)
    options = ["-n", "n.xml", "-e", "e.xml", "-x", "c.xml", "--offset.x=-500000", "--offset.y=-5000000"]
    sumo_program("netconvert", folder, *options, "-o", "town.net.xml")
    return folder / "town.net.xml"


@pytest.fixture
def town(tmp_path, town_network):
    """Writes the scenario, with other routes, an additional file or further options, and gives its folder."""

    def write(routes=ROUTES, additional=None, options=""):
        folder = tmp_path / "town"
        folder.mkdir(exist_ok=True)
        shutil.copy(town_network, folder)
        (folder / "town.rou.xml").write_text(routes if "<routes" in routes else f"<routes>{routes}</routes>")
        if additional:
            (folder / "town.add.xml").write_text(f"<additional>{additional}</additional>")
            options += '<additional-files value="town.add.xml"/>'
        (folder / "town.sumocfg").write_text(CONFIGURATION.format(options))
        return folder

    return write
