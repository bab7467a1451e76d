"""Write then read is the identity, and a damaged file gives a result or an input error."""

import csv
import io
import os
import random
import unicodedata
from contextlib import suppress

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distroute
from distroute import InputError
from distroute.io.formats.omx import write_omx
from distroute.io.tables import read_table, write_table
from tests.io.samples import DEMAND, FILES, GMNS, TNTP, content

ROUNDS = int(os.environ.get("DISTROUTE_FUZZ_ROUNDS", 25))

AWKWARD = [
    "=1+1",
    "'=x",
    "''@a",
    "'s",
    "'",
    "-5",
    "-x",
    "+1",
    "007",
    "1e5",
    "NA",
    "a,b",
    'q"',
    "a\nb",
    "Total",
    "1" * 30,
]
labels = st.sampled_from(AWKWARD) | st.text("ab1'=-+@,;\t\n\" %é道", min_size=1, max_size=5).filter(
    lambda text: text == unicodedata.normalize("NFC", text).strip()
)
numbers = st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([1.234, 100.125])


@settings(max_examples=100)
@given(
    st.lists(st.tuples(labels, labels, numbers), min_size=1, max_size=6),
    st.sampled_from(["csv", "parquet"]),
    st.sampled_from(["text", "enum", "categorical"]),
)
def test_a_table_comes_back_as_it_was_written(tmp_path_factory, rows, suffix, kind):
    path = tmp_path_factory.getbasetemp() / f"offers.{suffix}"
    frame = pl.DataFrame(rows, schema=["user_id", "route_id", "incentive"], orient="row")
    dtype = {"text": pl.String, "enum": pl.Enum(frame["route_id"].unique()), "categorical": pl.Categorical}
    write_table(frame.cast({"route_id": dtype[kind]}), path)
    table = read_table(path)
    assert (
        list(zip(table.labels("user_id"), table.labels("route_id"), table.numbers("incentive"), strict=True))
        == rows
    )
    if suffix == "csv":
        for row in csv.reader(io.StringIO(path.read_text(encoding="utf-8"))):
            for cell in row:
                assert cell[0] not in "=+@"
                assert cell[0] != "-" or float(cell) <= 0


@given(
    st.lists(labels, min_size=3, max_size=6, unique=True),
    st.integers(0, 99),
    st.sampled_from(["csv", "gmns"]),
)
def test_a_scenario_comes_back_from_convert(tmp_path_factory, ids, seed, to):
    figures = np.random.default_rng(seed).uniform(0.1, 5000, (5, len(ids))).round(3).tolist()
    ends = ids[1:] + ids[:1]
    names = ("link_id", "from_node_id", "to_node_id", "free_flow_time", "capacity", "bpr_alpha", "bpr_beta")
    columns = dict(zip(names, (ids, ids, ends, *figures), strict=False))
    demand = dict(zip(zip(ids, ends, strict=True), figures[4], strict=True))
    scenario = {"links": columns, "demand": demand, "nodes": {"node_id": ids[:1], "through": [False]}}
    out = distroute.convert(scenario, to=to).save(tmp_path_factory.mktemp("converted"))
    assert content(out) == {
        "links": list(zip(*columns.values(), strict=True)),
        "demand": demand,
        "closed": {ids[0]},
    }


SCRAPS = [
    *(
        b"",
        b",",
        b";",
        b"\t",
        b"\n",
        b'"',
        b"'",
        b" ",
        b":",
        b"~",
        b"<",
        b".",
        b"-",
        b"\0",
        b"\xff\xfe",
        b"\xe9",
    ),
    *(b"0", b"nan", b"inf", b"1e999", b"-1", b"9" * 30, b"Total", b"origin", b"capacity", b"link_id", b"%"),
]


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        lines, at, choice = data.split(b"\n"), rng.randrange(len(data) + 1), rng.random()
        if choice < 0.45:
            data = data[:at] + rng.choice(SCRAPS) + data[at + rng.choice([0, 1, 1, 5]) :]
        elif choice < 0.7 and (words := data.replace(b",", b" ").split()):
            data = data.replace(rng.choice(words), rng.choice(SCRAPS + words), rng.choice([1, 99]))
        elif choice < 0.8:
            data = data[:at]
        else:
            data = b"\n".join(rng.choices(lines, k=len(lines)) if choice < 0.9 else lines[:1] + lines[2:])
    return data


def packed_demand(suffix, folder):
    path, frame = folder / f"demand.{suffix}", pd.read_csv(io.StringIO(DEMAND), dtype=str)
    if suffix == "omx":
        write_omx(path, ["b", "007"], {"cars": np.array([[0, 1.5], [2, 0]])})
    elif suffix == "parquet":
        pl.DataFrame(frame.to_dict("list")).write_parquet(path)
    else:
        {"xlsx": frame.to_excel, "csv.gz": frame.to_csv}[suffix](path, index=False)
    return {"links.csv": FILES["links.csv"], path.name: path.read_bytes()}


SAMPLES = {
    "plain": FILES
    | {
        "routes.csv": "route_id,origin,destination,link_ids\n1,Zürich,007,01 02\n2,b,007,02\n",
        "users.csv": "user_id,origin,destination,alpha,beta\n1,b,007,2.5,0.1\n2,b,007,1,0.25\n",
        "scenario.toml": '[files]\ndecimal = "."\ntables.demand = "demand.csv"\n',
    },
    "matrix": {"links.csv": "A;B;polynomial\n1;2;1 0,5\n2;1;2\n", "demand.csv": ";1;2\n1;0;2,5\n2;1.200;0\n"},
    "tntp": TNTP,
    "gmns": GMNS | {"node.csv": GMNS["node.csv"].replace("0.009,0,", "0.009,0,10")},
}


@pytest.mark.parametrize("kind", [*SAMPLES, "xlsx", "parquet", "omx", "csv.gz"])
def test_a_mutated_file_gives_a_result_or_an_input_error(folder, tmp_path, kind):
    path, outcomes = folder(SAMPLES.get(kind) or packed_demand(kind, tmp_path)), set()
    files = sorted(path.iterdir() if kind in SAMPLES else path.glob("demand*"))
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        file = rng.choice(files)
        sound = file.read_bytes()
        file.write_bytes(mutated(sound, rng))
        try:
            with suppress(InputError):
                outcomes.add(distroute.check(path).status)
            with suppress(InputError):
                content(path)
                distroute.convert(path, to="gmns")
        except BaseException as error:
            error.add_note(f"seed {seed}, {file.name}: {file.read_bytes()[:600]!r}")
            raise
        file.write_bytes(sound)
    assert "problems" in outcomes
