import gzip
import io
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import polars as pl
import pytest

from distroute import InputError, Scenario, limits
from tests.io.samples import LINKS, TNTP, content


def refused(path, message):
    with pytest.raises(InputError, match=message):
        content(path)


def test_a_small_file_that_expands_to_gigabytes(folder):
    path = folder(links_csv=None, **{"links.csv_gz": gzip.compress(b"1,2\n" * 2**22) * 200})
    tracemalloc.start()
    refused(path, r"links.csv.gz: expands to over 200 times")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * limits.EXPANSION_FREE_BYTES


def test_a_workbook_that_expands(folder):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/sharedStrings.xml", bytes(limits.EXPANSION_FREE_BYTES + 1))
    refused(folder(links_csv=None, links_xlsx=buffer.getvalue()), "expands to over")


def test_parquet_that_expands(folder):
    path = folder(links_csv=None)
    pl.select(from_node_id=pl.repeat(True, 3 * limits.FREE_CELLS)).write_parquet(
        path / "links.parquet", row_group_size=10**8, data_page_size=2**30, statistics=False
    )
    refused(path, "cells is above the limit")


def test_headers_that_claim_a_billion_zones(folder):
    trips = TNTP["a_trips.tntp"].replace("ZONES> 2", "ZONES> 1000000000")
    refused(folder(TNTP, a_trips_tntp=trips), "1,000,000,000 zones is above the limit")
    path = folder(demand_csv=None)
    with h5py.File(path / "demand.omx", "w") as file:
        file.create_dataset("data/trips", (10**9, 10**9), "f4", chunks=(10, 10))
    refused(path, "1,000,000,000 zones is above the limit")


def test_long_lines_and_wide_or_empty_tables(folder):
    refused(
        folder(links_csv=LINKS + "x" * (limits.LINE_BYTES + 1)), "row 6: the line is longer than the limit"
    )
    refused(folder(links_csv="from,to" + ",c" * limits.COLUMNS + "\n1,2\n"), "columns is above the limit")
    refused(folder(links_csv="from,to" + ",c" * 5000 + "\n" * 10**5 + "1,2"), "cells is above the limit")
    refused(folder(links_csv="from,to,polynomial\n1,2," + "1 " * 100), "polynomial terms is above the limit")


def test_file_size_and_row_counts(folder, monkeypatch):
    monkeypatch.setattr(limits, "USERS", 1)
    with pytest.raises(InputError, match=r"users.csv: 2 users is above the limit of 1"):
        Scenario(folder(users_csv="user_id\n1\n2\n")).table("users")
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    refused(folder(), "bytes is above the limit of 100")


@pytest.mark.parametrize(
    ("command", "example"),
    [
        *((command, "braess") for command in ("check", "convert", "assign", "negotiate", "compare")),
        ("price --theta 0.1 --travellers 5 --toll-levels 0,1", "braess"),
        *((f"choice {job}", "choice-deadline") for job in ("predict", "simulate")),
        ("capacity solve", "nguyen-dupuis"),
        ("multimodal", "multimodal-city"),
    ],
)
def test_every_command_applies_the_limit_on_trips(command, example, run, tmp_path):
    scenario = shutil.copytree(Path(__file__).parents[2] / "examples" / example, tmp_path / "in")
    pl.read_csv(scenario / "demand.csv").with_columns(volume=2e15).write_csv(scenario / "demand.csv")
    outcome = run(*command.split(), scenario, "--workers", 0, "--out", tmp_path / "out")
    assert outcome.exit_code == 2 and "demand.csv, row 2" in outcome.stderr
    assert "above the limit of 1e+15" in outcome.stderr
