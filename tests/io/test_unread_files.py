"""No table in a scenario's folder is passed over without a word."""

import pytest
from openpyxl import Workbook

import distroute
from distroute import Scenario
from tests.io.samples import DEMAND, FILES

TURNS = "from_link_id,to_link_id,penalty\n01,02,5\n"


def said(source):
    result = distroute.assign(source, workers=0)
    return "\n".join(result.warnings), "\n".join(result.assumptions)


@pytest.fixture
def files():
    return FILES | {"demand.csv": DEMAND.replace("12500", "125")}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("turns.csv", TURNS),
        ("Abbieger.tsv", TURNS),
        ("trucks.xls", ""),
        ("evening.txt", DEMAND),
        ("evening.fma", "$O\n17.00 18.00\n1\nb 007 5\n"),
        ("closures.geojson", "{}"),
        ("networkChangeEvents.xml", "<networkChangeEvents/>"),
    ],
)
def test_a_table_that_may_matter_gets_a_warning(folder, files, name, text):
    path = folder(files | {name: text})
    assert said(path)[0].startswith(f"{name} is not read")
    assert said(Scenario(path, files={"ignore": [name]})) == ("", "")


def test_another_commands_table_or_a_description_is_routine(folder, files):
    others = dict.fromkeys(("sites.csv", "zone.csv", "map.geojson", "README.txt", "photo.png"), "")
    assert said(folder(files | others)) == ("", "this command does not read map.geojson, sites.csv, zone.csv")


def test_what_one_command_read_the_next_may_not(folder, files):
    scenario = Scenario(folder(files, turns_csv=TURNS))
    scenario.table("links")
    scenario.table("turns")
    assert "turns.csv" not in "".join(scenario.notes)
    assert "turns.csv is not read" in said(scenario)[0]


def test_a_sheet_that_is_not_read_gets_a_warning(folder, files):
    path, book = folder(files, demand_csv=None), Workbook()
    book.active.append(["A cover"])
    for title in ("demand", "trucks"):
        sheet = book.create_sheet(title)
        for row in files["demand.csv"].splitlines():
            sheet.append(row.split(","))
    book.save(path / "demand.xlsx")
    (warning,) = said(path)[0].splitlines()
    assert warning.startswith("the sheet 'trucks' of demand.xlsx is not read")
