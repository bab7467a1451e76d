"""A long table of routes is read in chunks, whose cuts change neither the routes nor the errors."""

from functools import partial

import numpy as np
import polars as pl
import pytest

from distroute import InputError, Scenario, arrays
from distroute.io import link_sequences
from distroute.io.network_reader import read_network
from distroute.io.tables import delimited, read_table

CHAIN = {"link_id": [f"l {n}" for n in range(9)], "from_node_id": range(9), "to_node_id": range(1, 10)}


@pytest.fixture
def read(monkeypatch):
    monkeypatch.setattr(link_sequences, "chunks_of_runs", lambda start, *_: arrays.chunks_of_runs(start, 11))

    def links_of(cells):
        scenario = Scenario(links=pl.DataFrame(CHAIN), routes=pl.DataFrame({"link_ids": cells}))
        return link_sequences.read_link_sequences(scenario.table("routes"), read_network(scenario))

    return links_of


def test_routes_come_back_whatever_their_spacing(read, monkeypatch):
    random = np.random.default_rng(0)
    routes = [list(range(*sorted(random.choice(10, 2, replace=False)))) for _ in range(40)]
    start, links = read(
        [random.choice([" ", " ", "  ", "\t"]).join(f"l%20{n}" for n in its) for its in routes]
    )
    assert [own.tolist() for own in np.split(links, start[1:-1])] == routes
    monkeypatch.setattr(arrays, "chunks_of_runs", partial(arrays.chunks_of_runs, entries=7))
    order = random.permutation(40)
    assert arrays.take_runs(links, start, order).tolist() == [link for row in order for link in routes[row]]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("l%202 l%203 x y", "link 'x' is not a link"),
        ("l%202 l%203 l%205 l%207", "the route is broken: link 'l 5' does not start where link 'l 3' ends"),
    ],
)
def test_an_error_in_a_later_chunk_names_its_row_and_its_first_fault(read, cell, cause):
    with pytest.raises(InputError, match=f"row 2[12]: {cause}"):
        read(["l%200 l%201 l%202"] * 20 + [cell, "l%208"])


@pytest.mark.parametrize("size", [1, 5, 17])
def test_a_file_that_is_parsed_in_pieces_has_the_same_cells_and_row_numbers(size, tmp_path, monkeypatch):
    rows = ["1,a,x", "", '2,"b\n""c""\n",y', "3", "", "", '4,"d,e",z', "5,f,w"]
    (tmp_path / "own.csv").write_text("\n".join(["p,q,r", *rows * 3]))
    whole = read_table(tmp_path / "own.csv")
    monkeypatch.setattr(delimited, "_PARSED_BYTES", size)
    cut = read_table(tmp_path / "own.csv")
    assert len(whole) == 15 and cut.frame.equals(whole.frame)
    assert cut.row_numbers.tolist() == whole.row_numbers.tolist()
