import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl
import pytest

from distroute import DistrouteError, InputError
from distroute.io.result_folder import check_destination, result_folder
from distroute.io.tables import write_table

ROOT = Path(__file__).parents[2]
BRAESS, FIRST_RELEASE = ROOT / "examples" / "braess", ROOT / "tests" / "negotiation" / "stored_format_1"


def write_result(folder, text):
    with result_folder(folder) as draft:
        summary = {"format_version": 1, "command": "negotiate", "package_version": text}
        put(draft, {"summary.json": json.dumps(summary), "both.csv": text, f"{text}/part.csv": text})
        put(draft, {"scenario/links.csv": text})


def put(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text(errors="replace") for path in files}


@pytest.fixture
def fresh(tmp_path_factory):
    write_result(folder := tmp_path_factory.mktemp("fresh"), "new")
    return contents(folder)


@pytest.mark.parametrize("mine", [{}, {"notes.txt": "mine"}])
def test_saves_at_one_time_leave_one_whole_result_and_nothing_else(mine, tmp_path, fresh):
    write_result(out := tmp_path / "out", "first")
    put(out, mine)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: write_result(out, f"run{number}"), range(60)))
    last = (out / "both.csv").read_text()
    assert contents(out).keys() == {name.replace("new/", f"{last}/") for name in fresh | mine}
    assert (out / "scenario/links.csv").read_text() == last and last in (out / "summary.json").read_text()
    assert list(tmp_path.iterdir()) == [out]


def test_a_rerun_keeps_its_own_config(tmp_path, run):
    assert run("assign", BRAESS, "--out", tmp_path).exit_code == 0
    mine = {"mine.toml": '[assign]\nskims = "none"\n', "plots/flows.csv": "mine"}
    put(tmp_path, mine)
    outcome = run("assign", BRAESS, "--out", tmp_path, "--config", tmp_path / "mine.toml", "--no-report")
    assert outcome.exit_code == 0 and f"wrote {tmp_path}\n" in outcome.stderr
    assert mine.items() <= contents(tmp_path).items()
    assert not {"skims.csv", "report.html"} & contents(tmp_path).keys(), "the earlier run's files go"


@pytest.mark.parametrize("inside", [False, True])
def test_only_what_was_written_is_replaced(inside, fresh, tmp_path, monkeypatch, caplog):
    write_result(out := tmp_path / "out", "old")
    monkeypatch.chdir(out if inside else tmp_path)
    mine = {".notes": "1", "scenario/notes.txt": "2", "both.kept.csv": "3"}
    put(out, mine | {"both.csv": "OLD", "new/part.csv": "in the way"})
    (out / "empty").mkdir()
    write_result(out, "new")
    assert contents(out) == fresh | mine | {"both.kept2.csv": "OLD", "new/part.kept.csv": "in the way"}
    assert (out / "empty").is_dir() and not (out / "old").exists()
    assert "kept as both.kept2.csv" in caplog.text
    assert list(tmp_path.iterdir()) == [out]


def test_a_result_in_the_working_folder_can_be_seen_from_there(fresh, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in ("old", "new"):
        write_result(Path(), text)
    assert contents(Path()) == fresh


def test_nothing_outside_the_folder_is_touched(tmp_path):
    write_result(out := tmp_path / "out", "old")
    (out / "scenario").rename(tmp_path / "elsewhere")
    (out / "scenario").symlink_to(tmp_path / "elsewhere")
    manifest = json.loads((out / "manifest.json").read_text())
    for name in ("../elsewhere/links.csv", str(tmp_path / "elsewhere" / "links.csv")):
        manifest["files"][name] = manifest["files"]["scenario/links.csv"]
    put(out, {"manifest.json": json.dumps(manifest)})
    write_result(out, "new")
    assert contents(tmp_path / "elsewhere") == {"links.csv": "old"}
    assert (out / "scenario.kept").is_symlink()


def test_a_result_of_the_first_release_has_no_record_yet_loses_no_file(fresh, tmp_path):
    shutil.copytree(FIRST_RELEASE, out := tmp_path / "out", copy_function=shutil.copyfile)
    checkpoint = {name: text for name, text in contents(out).items() if name.startswith("checkpoint/")}
    mine = {"notes.csv": "1", "scenario/demand.csv": "2", "offers.parquet": "3", "pictures/a.png": "4"}
    put(out, mine | {"link_flows.csv": "annotated", "manifest.json": "{}"})
    later = (out / "summary.json").stat().st_mtime + 60
    for name in ("link_flows.csv", "offers.parquet"):
        os.utime(out / name, (later, later))
    write_result(out, "new")
    kept = {"link_flows.kept.csv": "annotated", "manifest.kept.json": "{}"}
    assert contents(out) == fresh | mine | checkpoint | kept


def test_every_file_of_the_first_releases_results_is_known_as_its_own(data, fresh, tmp_path):
    stored = list((data / "releases" / "9c9a50a" / "stored").glob("*/summary.json"))
    assert len(stored) > 10
    for summary in stored:
        shutil.copytree(summary.parent, out := tmp_path / summary.parent.name, copy_function=shutil.copyfile)
        for folder in (out, *filter(Path.is_dir, out.iterdir())):
            folder.chmod(0o755)
        write_result(out, "new")
        assert contents(out) == fresh, out.name


@pytest.mark.parametrize(("crowded", "step"), [(False, 0), (False, 1), *((True, step) for step in range(10))])
def test_a_failed_move_leaves_the_earlier_result(crowded, step, tmp_path, monkeypatch):
    write_result(out := tmp_path / "out", "old")
    put(out, {"both.csv": "changed"} if crowded else {})
    before, rename, calls = contents(tmp_path), Path.rename, iter(range(99))

    def failing(old, new):
        if next(calls) == step:
            raise OSError(5, "Input/output error")
        return rename(old, new)

    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(DistrouteError, match="nothing was replaced"):
        write_result(out, "new")
    assert contents(tmp_path) == before and list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize(("crowded", "step"), [(False, 0), (False, 1), (True, 2), (True, 8)])
def test_a_rerun_clears_what_a_killed_run_left(crowded, step, fresh, tmp_path):
    write_result(out := tmp_path / "out", "old")
    put(out, mine := {"notes.txt": "mine"} if crowded else {})
    program = f"""
import os, pathlib, tests.io.test_result_folder as test
rename, calls = pathlib.Path.rename, iter(range(99))
pathlib.Path.rename = lambda *paths: os.kill(os.getpid(), 9) if next(calls) == {step} else rename(*paths)
test.write_result(pathlib.Path({str(out)!r}), "killed")"""
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == -signal.SIGKILL
    assert list(tmp_path.glob(".out.*"))
    write_result(out, "new")
    assert contents(tmp_path) == {f"out/{name}": text for name, text in (fresh | mine).items()}
    assert list(tmp_path.iterdir()) == [out]


def test_an_export_clears_the_draft_of_a_killed_one(tmp_path, run):
    run("assign", BRAESS, "--out", tmp_path / "out")
    put(tmp_path, {".links.geojson.abcd1234/draft/links.geojson": "half"})
    (tmp_path / ".links.geojson.abcd1234").chmod(0o700)
    assert run("export", tmp_path / "out", tmp_path / "links.geojson", "--scenario", BRAESS).exit_code == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["links.geojson", "out"]


def test_the_draft_of_a_run_that_still_lives_is_left_alone(tmp_path):
    put(tmp_path, mine := {".out.mybackup/draft/notes.txt": "mine"})
    with result_folder(tmp_path / "out") as draft:
        put(draft, {"summary.json": "slow"})
        write_result(tmp_path / "out", "quick")
    assert contents(tmp_path).items() >= (mine | {"out/summary.json": "slow"}).items()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("name", ["table.csv", "table.parquet"])
def test_a_full_disk_is_named_and_leaves_the_earlier_result(name, tmp_path):
    write_result(out := tmp_path / "out", "old")
    before = contents(tmp_path)
    with pytest.raises(DistrouteError, match=r"^[^\n]*the disk is full[^\n]*$"), result_folder(out) as draft:
        (draft / name).symlink_to("/dev/full")
        write_table(pl.DataFrame({"flow": range(100_000)}), draft / name)
    assert contents(tmp_path) == before


def test_a_place_that_cannot_be_written_is_refused_before_the_run(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cannot be written"):
        check_destination(tmp_path / ("x" * 300) / "out")
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # root may write anywhere
    with pytest.raises(InputError, match="read-only"):
        check_destination(tmp_path / "out")
