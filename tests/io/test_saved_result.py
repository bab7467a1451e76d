import base64
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import distroute

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def assigned():
    """Its ids would be taken for numbers, truth values and formulas."""
    ends = {"from_node_id": ["007", "007"], "to_node_id": ["1e3", "1e3"]}
    links = {"link_id": ["=1+1", "true"], **ends, "free_flow_time": [10, 25], "capacity": [300, 2000]}
    nodes = {"node_id": ["007", "1e3"], "x_coord": [0, 1], "y_coord": [0, 1]}
    demand = {"origin": ["007"], "destination": ["1e3"], "volume": [1000]}
    return distroute.assign(distroute.Scenario(links=links, nodes=nodes, demand=demand), workers=0)


def assert_same(loaded, result):
    assert loaded.summary == result.summary and loaded.headline == result.headline
    assert loaded.tables.keys() == result.tables.keys()
    for name, table in result.tables.items():
        labels = pl.selectors.enum() | pl.selectors.categorical()
        one, other = (frame.with_columns(labels.cast(pl.String)) for frame in (loaded.tables[name], table))
        assert_frame_equal(one, other, check_exact=True)


@pytest.mark.parametrize("table_format", ["csv", "parquet"])
def test_a_saved_result_comes_back_and_can_be_saved_again(assigned, table_format, tmp_path):
    folder = assigned.save(tmp_path / "one", table_format=table_format)
    (folder / "mine.csv").write_text("a\n1\n")
    loaded = distroute.load(folder)
    assert_same(loaded, assigned)
    assert loaded.travel_time == assigned.travel_time and loaded.settings.model == "ue"
    assert loaded.link_flows["link_id"].to_list() == ["=1+1", "true"]
    assert loaded.select_link_flows is None and loaded.converged and loaded.exit_code == 0
    with pytest.raises(AttributeError, match="has no 'mine'"):
        _ = loaded.mine
    assert_same(distroute.load(loaded.save(tmp_path / "two")), assigned)
    assert (tmp_path / "two" / "report.html").read_bytes() == (folder / "report.html").read_bytes()


def test_a_negotiation_comes_back_from_inside_a_comparison(tmp_path):
    result = distroute.compare(EXAMPLES / "braess", users=20, workers=0)
    loaded = distroute.load(result.save(tmp_path / "out"))
    assert_same(loaded, result)
    assert_same(loaded.negotiation, result.negotiation)
    assert loaded.negotiation.rounds == result.negotiation.rounds
    assert len(loaded.negotiation.history) == len(result.negotiation.history)
    assert distroute.verify(loaded.negotiation.save(tmp_path / "copy")).valid


def test_the_first_releases_results_come_back_whole(data):
    stored = list((data / "releases" / "9c9a50a" / "stored").glob("*/summary.json"))
    assert len(stored) > 10
    for summary in stored:
        loaded, files = distroute.load(summary.parent), list(summary.parent.glob("*.csv"))
        assert loaded.summary == json.loads(summary.read_text())
        assert set(loaded.tables) == {path.stem for path in (*files, *summary.parent.glob("*.parquet"))}
        for path in files:
            table, guessed = loaded.tables[path.stem], pl.read_csv(path, infer_schema_length=None)
            assert table.shape == guessed.shape
            floats = guessed.select(pl.col(pl.Float64))
            assert_frame_equal(table.select(floats.columns), floats)
            assert all(table[name].dtype == pl.String for name in table.columns if name.endswith("_id"))
        assert loaded.status in loaded._repr_html_()


def test_faults_are_named(assigned, tmp_path):
    with pytest.raises(distroute.InputError, match="not a distroute result"):
        distroute.load(tmp_path)
    assigned.save(tmp_path)
    (tmp_path / "skims.csv").unlink()
    (tmp_path / "link_flows.csv").write_text("link_id,flow\na,much\n")
    with pytest.raises(distroute.InputError, match=r"skims\.csv is missing"):
        _ = distroute.load(tmp_path).skims
    with pytest.raises(distroute.InputError, match=r"link_flows\.csv: not the table that was saved"):
        _ = distroute.load(tmp_path).link_flows


def test_a_notebook_shows_the_headline_and_a_picture_but_no_markup_of_a_saved_page(assigned, tmp_path):
    shown = assigned._repr_html_()
    assert "User equilibrium" in shown and f"{assigned.travel_time:,.6g}" in shown
    drawing, key = (base64.b64decode(data) for data in re.findall(r'svg\+xml;base64,([^"]+)', shown))
    assert len(ElementTree.fromstring(drawing)) == 2 and "flow" in ElementTree.fromstring(key).itertext()
    assert distroute.load(assigned.save(tmp_path))._repr_html_() == shown
    page = (tmp_path / "report.html").read_text()
    for place in ("<h1>", "<figure>", "<figcaption>", '<p class="lead">'):
        page = page.replace(place, f"{place}<script>1</script>&lt;script&gt;")
    (tmp_path / "report.html").write_text(page)
    assert "<script" not in distroute.load(tmp_path)._repr_html_()
