"""Writing a result's folder whole or not at all, without touching what the user keeps in it."""

import errno
import json
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import polars as pl

from distroute.errors import DistrouteError, InputError
from distroute.io.manifest import MANIFEST, SUMMARY, files_in, read_manifest, write_manifest, written_files

FORMAT_VERSION = 1

log = logging.getLogger("distroute")

Move = tuple[Path, Path]


def read_summary(folder: Path, *commands: str) -> dict[str, Any]:
    """The summary of a stored result, which one of `commands` (if any are named) must have written."""
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8-sig"))
        version, command, _ = summary["format_version"], summary["command"], summary["package_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder}: not a distroute result; give a folder that --out wrote") from None
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(f"{folder}: result format {version} is newer than this release; upgrade distroute")
    if commands and command not in commands:
        raise InputError(f"{folder}: this is a result of {command!r}; give one of {commands[0]!r}")
    return summary


def check_destination(folder: Path, sources: tuple[Path | None, ...] = ()) -> None:
    """Refuse a folder that cannot be written, that holds the run's input, or that is no earlier result."""
    try:
        target = folder.resolve()
        nearest = next(path for path in (target, *target.parents) if path.exists())
        occupied = target.is_dir() and set(target.iterdir()) - set(_stages(target))
    except (OSError, RuntimeError) as error:  # the latter is a loop of symbolic links
        raise _unwritable(folder, getattr(error, "strerror", "a loop of links")) from None
    if any(source and Path(os.path.realpath(source)).is_relative_to(target) for source in sources):
        raise InputError(f"{folder}: holds this run's input; give --out another folder")
    if not nearest.is_dir():
        raise InputError(f"{folder}: a file is in the way; give --out a folder")
    # A manifest without a summary is what a run leaves that was killed while it exchanged the files.
    if occupied and (read_manifest(target) is None or (target / SUMMARY).exists()):
        try:
            read_summary(target)
        except InputError:
            raise InputError(
                f"{folder}: exists and is not an earlier result; give --out a new folder"
            ) from None
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise _unwritable(folder, f"{nearest} is read-only")


@contextmanager
def result_folder(
    folder: Path, sources: tuple[Path | None, ...] = (), description: Mapping[str, Any] | None = None
) -> Iterator[Path]:
    """Yield an empty draft folder, whose files replace the earlier result's if the block succeeds.

    They are recorded in a manifest, along with the `description`.
    """
    with _turn_at(folder):
        check_destination(folder, sources)
    target = folder.resolve()
    in_place = _must_stay(target)
    with ExitStack() as stack:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            _clear_abandoned_stages(target)
            stage = Path(tempfile.mkdtemp(prefix=_prefix(target), dir=target if in_place else target.parent))
        except OSError as error:
            raise (
                _unwritten(folder, error) if _is_full(error) else _unwritable(folder, error.strerror)
            ) from None
        draft, earlier = stage / "draft", stage / "earlier"
        try:
            stack.enter_context(_locked(stage))
            draft.mkdir()
            yield draft
            write_manifest(draft, description or {})
            with _turn_at(target):
                _replace(target, draft, earlier, in_place)
        except (OSError, pl.exceptions.ComputeError) as error:  # the latter is how Parquet reports the former
            if not isinstance(error, OSError) and "os error" not in str(error):
                raise
            raise _unwritten(folder, error) from None
        finally:
            # If even the way back failed, the stage holds the only copy of the earlier result.
            if not earlier.exists() or (target / SUMMARY).exists() or not any(files_in(earlier)):
                shutil.rmtree(stage, ignore_errors=True)
    _clear_abandoned_stages(target)


@contextmanager
def draft_folder(file: Path) -> Iterator[Path]:
    """A hidden folder in which to prepare one file. If this run is killed, the next clears it away."""
    _clear_abandoned_stages(file)
    with tempfile.TemporaryDirectory(prefix=_prefix(file), dir=file.parent) as stage, _locked(Path(stage)):
        (draft := Path(stage, "draft")).mkdir()
        yield draft


def _replace(target: Path, draft: Path, earlier: Path, in_place: bool) -> None:
    """Move the earlier result's files to `earlier`, and the draft's to `target`."""
    written = written_files(target)
    old = {name for name, unchanged in written.items() if unchanged}
    if not target.exists() or (not in_place and _holds_only(target, old)):
        _move_all_or_none([(target, earlier)] * target.exists() + [(draft, target)])
        return
    # The user's files stay where they are, unless they are in the way or could be taken for the new result's.
    arriving = list(_arrivals(draft, target))
    blocked = {name for name in arriving if name not in old and os.path.lexists(target / name)}
    kept = [(target / name, _free_name(target / name)) for name in sorted(blocked | written.keys() - old)]
    for name in old:
        (earlier / name).parent.mkdir(parents=True, exist_ok=True)
    if MANIFEST in old and os.name == "posix":  # by which `earlier` is cleared if this run is killed
        shutil.copyfile(target / MANIFEST, earlier / MANIFEST)
    # At each step a manifest says which files are ours, and a summary stands only beside a whole result.
    leaving = [(target / name, earlier / name) for name in old] + kept
    leaving.sort(key=lambda move: {target / SUMMARY: -1, target / MANIFEST: 1}.get(move[0], 0))
    arriving.sort(key=lambda name: {MANIFEST: -1, SUMMARY: 1}.get(name, 0))
    _move_all_or_none(leaving + [(draft / name, target / name) for name in arriving])
    _remove_emptied_folders(target, old)
    for path, new in kept:
        log.warning("warning: %s was not as distroute wrote it, so it is kept as %s", path, new.name)


def _arrivals(draft: Path, target: Path, prefix: str = "") -> Iterator[str]:
    """What must be moved for the draft to merge into the target: files, and whole folders that are new."""
    for path in draft.iterdir():
        there = target / path.name
        if path.is_dir() and there.is_dir() and not there.is_symlink():
            yield from _arrivals(path, there, f"{prefix}{path.name}/")
        else:
            yield prefix + path.name


def _holds_only(folder: Path, files: Collection[str]) -> bool:
    known = {folder / path for name in files for path in (Path(name), *Path(name).parents)}
    return all(path in known for path in folder.rglob("*"))


def _remove_emptied_folders(folder: Path, removed: Collection[str]) -> None:
    for parent in sorted({parent for name in removed for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()


def _free_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.kept{k if k > 1 else ''}{path.suffix}") for k in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _must_stay(target: Path) -> bool:
    """Whether only the folder's contents can be swapped: a shell would be left behind in the old one."""
    return target.is_dir() and (
        target.samefile(os.curdir) or os.path.ismount(target) or not os.access(target.parent, os.W_OK)
    )


def _move_all_or_none(moves: list[Move]) -> None:
    begun = []
    try:
        for old, new in moves:
            begun.append((old, new))
            old.rename(new)
    except BaseException:
        for old, new in reversed(begun):
            if not os.path.lexists(old):
                new.rename(old)
        raise


def _prefix(target: Path) -> str:
    return f".{target.name[:40]}."


def _stages(target: Path) -> Iterator[Path]:
    """The hidden folders, beside the target or in it, in which runs prepare or prepared a result for it."""
    pattern = re.compile(re.escape(_prefix(target)) + "[a-z0-9_]{8}")
    for place in (target.parent, target):
        with suppress(OSError):
            for path in (path for path in place.iterdir() if pattern.fullmatch(path.name)):
                with suppress(OSError):
                    inside, is_private = (
                        {entry.name for entry in path.iterdir()},
                        not path.lstat().st_mode & 0o077,
                    )
                    if is_private and inside and inside <= {"draft", "earlier"}:
                        yield path


def _clear_abandoned_stages(target: Path) -> None:
    """Remove what killed runs left. A result that they had moved away goes once there is a new one."""
    for stage in list(_stages(target)):
        with suppress(OSError, InputError), _locked(stage) as is_abandoned:
            if not is_abandoned:
                continue
            shutil.rmtree(stage / "draft", ignore_errors=True)
            if (earlier := stage / "earlier").is_dir() and (target / SUMMARY).exists():
                # The first release moved the user's files there too, and they stay.
                old = [name for name, unchanged in written_files(earlier).items() if unchanged]
                for name in old:
                    (earlier / name).unlink()
                for path, _, _ in os.walk(earlier, topdown=False):
                    with suppress(OSError):
                        Path(path).rmdir()
            stage.rmdir()


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Hold the folder's lock, if no other run does. The system releases the lock of a run that is killed."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    handle, held = os.open(folder, os.O_RDONLY), False
    try:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = True
        yield held
    finally:
        os.close(handle)


@contextmanager
def _turn_at(folder: Path) -> Iterator[None]:
    """Wait while another run exchanges this folder's files, lest each take the other's for the user's.

    The lock is on a file beside the folder, since the folder itself may be swapped.
    """
    target = Path(os.path.realpath(folder))
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            is_beside = os.access(target.parent, os.W_OK)  # or else the folder cannot be swapped
            path = target.parent / f"{_prefix(target)}lock" if is_beside else target
            with suppress(OSError):  # a file system without locks must still take a result
                while True:
                    handle = os.open(
                        path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW if is_beside else os.O_RDONLY, 0o666
                    )
                    stack.callback(os.close, handle)
                    try:
                        fcntl.flock(handle, fcntl.LOCK_EX)
                    except OSError:
                        break
                    if path.exists() and os.path.samestat(os.fstat(handle), path.stat()):
                        break
                    stack.close()  # the run before has removed that file
                if is_beside:
                    stack.callback(_remove, path)
        yield


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _is_full(error: Exception) -> bool:
    codes = (errno.ENOSPC, errno.EDQUOT)
    return getattr(error, "errno", None) in codes or any(f"os error {code})" in str(error) for code in codes)


def _unwritten(folder: Path, error: Exception) -> DistrouteError:
    cause = "the disk is full; free some space, or give --out another place" if _is_full(error) else error
    return DistrouteError(f"{folder}: not written, and nothing was replaced: {cause}")


def _unwritable(folder: Path, cause: str | None) -> InputError:
    return InputError(f"{folder}: cannot be written ({cause}); give --out another place")
