"""A table that a spreadsheet saved reads like a clean one, or the message says why not."""

import gzip
import io
import re
import unicodedata

import openpyxl
import pandas as pd
import polars as pl
import pytest

from distroute import InputError, Scenario
from tests.io.samples import CONTENT, DEMAND, FILES, LINKS, NODES, content, warnings_of


def grouped(text, group, mark):
    def respell(number):
        return f"{float(number[0]):,}".removesuffix(".0").translate({44: group, 46: mark})

    return re.sub(r"(?<=;)(?:0\.\d+|[1-9]\d{0,5}(?:\.\d+)?)(?=[;\n])", respell, text.replace(",", ";"))


def header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


def cells(change, separator=","):
    return lambda text: "".join(separator.join(change(line.split(","))) + "\n" for line in text.splitlines())


VARIANTS = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "one stray byte": lambda text: (text + "\n").encode().replace("ü".encode(), b"\xfc", text.count("ü") > 1),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "decimal commas": lambda text: grouped(text, "", ","),
    "thousands points": lambda text: grouped(text, ".", ","),
    "thousands commas": lambda text: grouped(text, ",", "."),
    "thousands spaces": lambda text: grouped(text, "\xa0", ","),
    "thousands apostrophes": lambda text: grouped(text, "'", "."),
    "quoted decimal commas": cells(lambda row: [f'"{cell.replace(".", ",")}"' for cell in row]),
    "padded": cells(lambda row: [f" {cell}\xa0" for cell in row]),
    "spaces round quotes": cells(lambda row: [f' "{cell}" ' for cell in row]),
    "a quote inside a cell": cells(lambda row: ['5" pipe', *row]),
    "a line break inside a cell": cells(lambda row: [*row, '"two\nlines"']),
    "reversed columns": cells(reversed),
    "empty columns": cells(lambda row: ["", *row, "", ""]),
    "upper case": header(str.upper),
    "words": header(lambda line: line.replace("_", " ").title().replace("Time", "Time (min)")),
    "title": lambda text: 'Network "A", 2024,,\n,,,\n# Source: survey; wave 2\n\n' + text,
    "a title that names the columns": lambda text: text.partition("\n")[0].upper() + "\n\n" + text,
    "remarks": lambda text: text.replace("\n", "\n# as of May\n", 2) + "\nSource: a survey\n",
    "ids kept as text": lambda text: text.replace("007", '="007"'),
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n  \n"),
    "code fence": lambda text: f"```csv\n{text}```\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_file_reads_the_same(folder, name):
    path = folder({file: VARIANTS[name](text) for file, text in FILES.items()})
    assert content(path) == CONTENT
    assert Scenario(path).table("nodes").numbers("y_coord").tolist() == [47.25, 47.5, 47.125]


@pytest.mark.parametrize(
    "names", ["LINK,A,B,t0,Cap,alpha,beta", "id,init_node,term_node,FFTT,capacity,B,Power"]
)
def test_aliases(folder, names):
    demand = header(lambda _: "From,To,Trips")(DEMAND)
    assert content(folder(links_csv=header(lambda _: names)(LINKS), demand_csv=demand)) == CONTENT


def test_a_node_column_called_b_is_no_bpr_coefficient():
    links = {"from_node_id": [1], "to_node_id": [2], "A": [1], "B": [2], "t0": [1], "capacity": [9]}
    assert content({"links": links})["links"] == [("1", "1", "2", 1, 9, 0.15, 4)]


def test_a_users_own_columns_keep_their_names_and_meanings():
    links = {
        "from": [1],
        "to": [2],
        "time": [3],
        "cost": [4],
        "Cap": [5],
        "Left Turn": [6],
        "b": [7],
        "B": [8],
    }
    table = Scenario(links=links).table("links")
    asked = ("time", "cost", "Cap", "capacity", "Left Turn", "left_turn", "b", "B")
    assert [table.numbers(name)[0] for name in asked] == [3, 4, 5, 5, 6, 6, 7, 8]
    assert not table.has("free_flow_time")


@pytest.mark.parametrize(
    ("text", "volumes", "warned"),
    [
        ('origin,destination,volume\n1,2,"1,300"\n2,1,900\n', [1300, 900], True),
        ("origin;destination;volume\n1;2;1.300\n2;1;900\n", [1300, 900], True),
        ("origin,destination,volume\n1,2,1.300\n2,1,900\n", [1.3, 900], False),
        ("origin;destination;volume\n1;2;1,234\n2;1;0,5\n", [1.234, 0.5], False),
        ("origin;destination;volume;weight\n1;2;1.234;0,5\n", [1234], True),
        ('origin,destination,volume,stops\n1,2,1.234,"1,2"\n', [1.234], False),
    ],
)
def test_the_decimal_mark_is_found_from_the_evidence(folder, text, volumes, warned):
    scenario = Scenario(folder({"demand.csv": text}))
    assert scenario.table("demand").numbers("volume").tolist() == volumes
    assert bool(scenario.notes) == warned


@pytest.mark.parametrize(("mark", "volume"), [(",", 1.234), (".", 1234)])
def test_an_ambiguous_number_names_the_setting_that_settles_it(folder, mark, volume):
    demand = "origin;destination;volume\nb;007;1,234\n"
    with pytest.raises(
        InputError, match=r"demand.csv, row 2: volume '1,234' is ambiguous.*decimal.*\[files\]"
    ):
        content(folder(demand_csv=demand))
    network = {"links_csv": "from,to,t0,cap\nb,007,1,1\n", "nodes_csv": None}
    settled = folder(demand_csv=demand, scenario_toml=f'[files]\ndecimal = "{mark}"', **network)
    assert content(settled)["demand"] == {("b", "007"): volume}


def test_a_code_page_is_a_stated_guess_unless_it_is_set(folder):
    path = folder({name: text.replace("Zürich", "Москва").encode("cp1251") for name, text in FILES.items()})
    assert re.search(r"links.csv, row 2: not UTF-8.*cp1252.*encoding", warnings_of(path))
    assert content(Scenario(path, files={"encoding": "cp1251"}))["links"][0][1] == "Москва"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_settings_from_a_windows_editor(folder, encoding):
    path = folder(scenario_TOML='# für\r\n[files]\r\ncrs\xa0= "EPSG:2056"\r\n'.encode(encoding))
    assert Scenario(path).layout.units.crs == "EPSG:2056"


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ("title\n\n" + LINKS.replace("\n03", "\n\n03").replace("12.125", "x"), "row 7: free_flow_time 'x'"),
        (LINKS.replace("6.5", "6,5"), "row 2: '4' lies beyond the header's 7 columns"),
        (LINKS.replace("02,b", '02,"b'), "row 3: a quote is not closed"),
        (LINKS.replace(",1200", ',"12,5"'), "row 3: capacity '12,5' is not a finite number"),
        (LINKS.replace(",0.25", ",#DIV/0!"), "row 4: bpr_alpha '#DIV/0!'"),
        (LINKS.replace("bpr_beta", "capacity"), "could each be capacity"),
        (LINKS.replace("capacity", "cap (AM)").replace("bpr_beta", "cap (PM)"), "could each be capacity"),
        (LINKS.replace("02,", "01,"), "row 3: link_id '01' is used twice"),
        (LINKS.replace("02,", "0\x002,"), "row 3: holds a NUL"),
        ("", "is empty"),
        (LINKS.partition("\n")[2], "is no header"),
        (b"\xd0\xcf\x11\xe0 rest", "old or password-protected"),
        (gzip.compress(LINKS.encode())[:-9], "gzip file is damaged"),
    ],
)
def test_faults_are_named(folder, links, message):
    with pytest.raises(InputError, match=r"^links\.csv.*" + re.escape(message)):
        content(folder(links_csv=links))


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"links_csv": LINKS + "Total,,,25.125,49058.75,,\n"}, "row 6: skipped as a row of totals"),
        ({"nodes_csv": NODES + "Total,26.25,141.875\n"}, "row 5: skipped as a row of totals"),
        ({"links_csv": LINKS.replace("\n", "\n,,,min,pcu,-,-\n", 1)}, "row 2: skipped as a row of units"),
        ({"links_csv": LINKS.replace("1200,0.15,4", "1200")}, "fewer cells than the other rows in 1 row (3)"),
        ({"links_csv": LINKS.replace("1200,0.15", "1200,NA")}, "row 3: bpr_alpha 'NA' was taken as blank"),
        ({"links_xlsx": b"stale"}, "read links.csv and not links.xlsx"),
    ],
)
def test_what_is_skipped_is_said(folder, changes, warning):
    assert content(folder(**changes)) == CONTENT
    assert warning in warnings_of(folder(**changes))


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("bpr_alpha", "bpr_alhpa", "'bpr_alhpa' is not bpr_alpha"),
        ("02,b,007", "02,b,7", "'007', '7' are different nodes"),
        ("99999999999999999999", "1.00000E+20", "a spreadsheet rounded"),
    ],
)
def test_likely_slips_are_pointed_out(folder, old, new, warning):
    assert warning in warnings_of(folder(links_csv=LINKS.replace(old, new)))


def test_an_id_that_lost_its_zeros_is_not_matched_but_explained(folder):
    with pytest.raises(InputError, match=r"row 4: origin '7' is not a node.*the network has '007'"):
        content(folder(demand_csv=DEMAND.replace("007", "7")))


@pytest.mark.parametrize("nodes", [None, "node_id\n1.0\n2.0\n", "node_id\n1\n2\n"])
def test_ids_that_became_floats_still_join_up(folder, nodes):
    links, demand = "from,to,t0,cap\n1,2.0,1,1\n2,1.0,1,1\n", "o,d,volume\n1.0,2,5\n"
    read = content(folder(links_csv=links, demand_csv=demand, nodes_csv=nodes))
    assert len({node for link in read["links"] for node in link[1:3]}) == 2
    assert list(read["demand"].values()) == [5]


@pytest.mark.parametrize(
    "matrix",
    [
        ",b,007,Zürich\n007,12500,,0\nZürich,0,1200,0\nb,-,350.5,0\n",
        "Trips;;\nfrom/to;007;b;gone;Total\nZürich;1.200;0;0;1.200\nb;350,5;0;0;350,5\n007;0;12.500;0;12.500\n"
        "Total;1.550,5;12.500;0;14.050,5\n",
        "zone,name,007,b,Zürich\nZürich,city,1200,0,0\nb,port,350.5,0,0\n007,hill,0,12500,0\n",
        "007,b\nZürich,1200,0\nb,350.5,0\n007,0,12500\n",
        "007,b,\n1200,0,Zürich\n350.5,0,b\n0,12500,007\n",
    ],
)
def test_demand_as_a_matrix_is_matched_by_label(folder, matrix):
    assert content(folder(demand_csv=matrix)) == CONTENT


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ("0,5,7\n5,0,1\n7,1,0\n", "no header"),
        (",b,b\nb,0,1\n", "'b' twice"),
        (",b,007\nb,0,1\n007,x,0\n", "row 3: volume 'x'"),
    ],
)
def test_a_bad_matrix(folder, matrix, message):
    with pytest.raises(InputError, match=message):
        content(folder(demand_csv=matrix))


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell in (cell for row in sheet.iter_rows() for cell in row if cell.value == 7):
            cell.number_format = "000"
    book.save(buffer)
    return buffer.getvalue()


TRIPS = [
    ["Trips"],
    [],
    ["Origin", "Destination", "Volume"],
    ["Zu\u0308rich", 7, 1200],
    ["b", 7, 350.5],
    [7, "b", 12500],
]


def test_a_workbook_with_a_title_and_ids_shown_with_zeros(folder):
    assert content(folder(demand_csv=None, Demand_XLSX=workbook(notes=[["hello"]], am=TRIPS))) == CONTENT


def test_a_workbook_with_rival_sheets_asks_which(folder):
    path = folder(demand_csv=None, demand_xlsx=workbook(am=TRIPS[:4], pm=TRIPS))
    with pytest.raises(InputError, match=r"several sheets.*am, pm.*sheet ="):
        content(path)
    assert content(Scenario(path, files={"sheet": "pm"})) == CONTENT


@pytest.mark.parametrize("corner", ["From \\ To", "O/D", "Trips from"])
def test_a_matrix_with_a_labelled_corner_totals_and_other_zones_along_its_header(corner, tmp_path):
    roads = [["From junction", "To junction", "t0", "cap"], *([a, b, 1, 9] for a in "ab" for b in "xyz")]
    trips = [
        [corner, "x", "y", "z", "Total"],
        ["a", 1, 2, 3, 6],
        ["b", 4, None, 5, 9],
        ["Total", 5, 2, 8, 15],
    ]
    (tmp_path / "town.xlsx").write_bytes(workbook(Roads=roads, **{"OD matrix": trips}))
    scenario = Scenario(tmp_path, files={"tables": dict.fromkeys(("links", "demand"), "town.xlsx")})
    demand = scenario.table("demand")
    assert demand.name == "town.xlsx [OD matrix]" and len(scenario.table("links")) == 6
    assert demand.frame.rows() == [("a", "x", 1), ("a", "y", 2), ("a", "z", 3), ("b", "x", 4), ("b", "z", 5)]


def test_the_advice_for_a_workbook_of_several_tables_is_to_name_its_sheets(tmp_path):
    (tmp_path / "town.xlsx").write_bytes(workbook(am=TRIPS, pm=TRIPS))
    with pytest.raises(InputError, match="name the right one 'links'"):
        Scenario(tmp_path, files={"tables": dict.fromkeys(("links", "demand"), "town.xlsx")}).table("links")


def test_a_formula_that_was_never_calculated_is_no_blank(folder):
    with pytest.raises(InputError, match="row 7: the formula in C7"):
        content(folder(demand_csv=None, demand_xlsx=workbook(am=[*TRIPS, ["b", "Zürich", "=1+1"]])))


def test_parquet_and_tables_in_memory(folder):
    ids = dict.fromkeys(("link_id", "from_node_id", "to_node_id"), pl.String)
    links, buffer = pl.read_csv(LINKS.encode(), schema_overrides=ids), io.BytesIO()
    links.write_parquet(buffer)
    assert content(folder(links_csv=None, links_parquet=buffer.getvalue())) == CONTENT
    columns = links.to_dict(as_series=False)
    matrix = pd.Series(CONTENT["demand"]).unstack()
    for table, demand in [
        (links, CONTENT["demand"]),
        (columns, matrix),
        (links.lazy(), pd.Series(CONTENT["demand"])),
        (links.to_dicts(), matrix.rename_axis(index="origin")),
        (pd.DataFrame(columns).set_index("link_id"), folder() / "demand.csv"),
    ]:
        assert content({"links": table, "demand": demand}) == CONTENT


def test_an_id_too_long_for_a_float_is_refused():
    with pytest.raises(InputError, match="lost digits"):
        content({"links": pd.DataFrame({"from": [1e16 + 1], "to": [2], "t0": 1, "cap": 1})})


@pytest.mark.parametrize("table", [7, [1, 2], {"a": [1], "b": [1, 2]}, object()])
def test_what_is_no_table_is_refused(table):
    with pytest.raises(InputError, match="is not a table"):
        Scenario(links=table).table("links")
