"""Checkpoints on disk: atomic, versioned and checksummed, with the one before kept in reserve.

A file is three msgpack values in a row: the SHA-256 of all that follows, a header (`format`,
`format_version`, `kind`, `problem`), and the solver's state. Each kind counts its own format versions.
"""

import hashlib
import logging
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import msgpack

from coordinator.fingerprints import Identity, fingerprint
from distroute.checkpoint import NO_CHECKPOINTS, Checkpoints, State, Streamed
from distroute.errors import InputError
from distroute.io.settings import ResumableSettings
from distroute.wire import pack, unpack

FORMAT = "distroute checkpoint"
_FILE = re.compile(r"checkpoint-(\d+)\.msgpack")
_DRAFT = "checkpoint.partial"
_WRITING_SHARE = 0.02  # by default; a region's checkpoint takes seconds to write
_CHECKSUM_BYTES = len(pack(bytes(32)))

log = logging.getLogger("distroute")


@dataclass(frozen=True, eq=False)
class StoredCheckpoint:
    path: Path
    kind: str
    version: int  # of the state's format
    problem: str  # the fingerprint of its identity
    state: State

    def is_of(self, *identity: Any) -> bool:
        return self.problem == fingerprint(*identity)


def checkpoint_to_resume(options: ResumableSettings) -> StoredCheckpoint | None:
    """The newest whole checkpoint, whatever it is of; None without `resume`, or if none was written."""
    folder = _folder(options)
    if folder is None or not options.resume:
        return None
    paths = _stored(folder)
    for path in paths:
        try:
            return _read(path)
        except (OSError, ValueError, KeyError, TypeError, msgpack.UnpackException):
            log.warning("warning: %s is damaged, and is passed over", path)
    if paths:
        raise InputError(f"{folder}: every checkpoint is damaged; run again without --resume")
    # A run may be killed before its first checkpoint, and a restart script cannot know.
    log.warning("warning: %s holds no checkpoint; starting from the beginning", folder)
    return None


def open_checkpoints(
    options: ResumableSettings,
    kind: str,
    *identity: Any,
    version: int = 1,
    stored: StoredCheckpoint | Literal["newest"] | None = "newest",
    earlier: Iterable[Identity] = (),
    migrate: Callable[[State, int], State] = lambda state, version: state,
) -> Checkpoints:
    """The checkpoints of the problem that `identity` defines. With `resume`, bad ones are refused here.

    States are written in format `version`, and one of an older format goes through `migrate` with its
    version. `earlier` are the identities that earlier releases gave the same problem. A caller that has
    asked for `checkpoint_to_resume` passes the answer as `stored`, so that it is read only once.
    """
    folder = _folder(options)
    if folder is None:
        return NO_CHECKPOINTS
    problem = fingerprint(*identity)
    found = checkpoint_to_resume(options) if stored == "newest" else stored
    if found and not 1 <= found.version <= version:
        raise InputError(
            f"{found.path}: checkpoint format {found.version} is another release's; "
            "resume with that release, or run again without --resume"
        )
    if found and not (
        found.kind == kind and (found.problem == problem or any(found.is_of(*other) for other in earlier))
    ):
        raise InputError(
            f"{found.path}: this checkpoint ({found.kind}) is of another scenario or other settings; "
            "give the same ones as before, or run again without --resume"
        )
    if found and found.version < version:
        found = replace(found, state=migrate(found.state, found.version))
    header = {"format": FORMAT, "format_version": version, "kind": kind, "problem": problem}
    share = 1.0 if "checkpoint_seconds" in options.model_fields_set else _WRITING_SHARE
    return FolderCheckpoints(folder, header, options.checkpoint_seconds, found, share)


def _folder(options: ResumableSettings) -> Path | None:
    folder = options.checkpoint
    if folder is None:
        if options.resume:
            raise InputError("resume needs the checkpoints' folder; give the same --out, or --checkpoint DIR")
        return None
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; give --checkpoint another folder") from None
    if not nearest.is_dir():
        raise InputError(f"{folder}: a file is in the way; give --checkpoint a folder")
    return folder


def discard_checkpoints(folder: Path) -> None:
    """Remove the checkpoints, and the folder if it holds nothing else."""
    with suppress(OSError):
        for path in [*_stored(folder), folder / _DRAFT]:
            path.unlink(missing_ok=True)
        folder.rmdir()


class FolderCheckpoints:
    """One is due `seconds` after the last, or later if writing would take over this `share` of the time."""

    def __init__(
        self,
        folder: Path,
        header: State,
        seconds: float,
        resumed: StoredCheckpoint | None,
        share: float = 1.0,
    ):
        self._folder = folder
        self._header = header
        self._seconds = seconds
        self._share = share
        self._due = time.monotonic() + seconds
        self._warned = False
        self._last_good = resumed.path if resumed else None
        self._resumed = resumed.state if resumed else None

    def load(self) -> State | None:
        return self._resumed

    def offer(self, state: Callable[[], State], *, is_last: bool = False) -> None:
        begun = time.monotonic()
        if begun < self._due and not is_last:
            return
        try:
            self._write(chain(_pieces(self._header), _pieces(state())))
        except OSError as error:
            if not self._warned:
                log.warning(
                    "warning: %s: no checkpoint written (%s); the run goes on, and earlier ones are kept",
                    self._folder,
                    error.strerror,
                )
            self._warned = True
        ended = time.monotonic()
        self._due = max(ended + self._seconds, begun + (ended - begun) / self._share)

    def _write(self, body: Iterable[bytes]) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        earlier = _stored(self._folder)
        path = self._folder / f"checkpoint-{_number(earlier[0]) + 1 if earlier else 1:06}.msgpack"
        draft = self._folder / _DRAFT
        try:
            with draft.open("wb") as file:
                checksum = hashlib.sha256()
                file.seek(_CHECKSUM_BYTES)
                for piece in body:
                    checksum.update(piece)
                    file.write(piece)
                file.seek(0)
                file.write(pack(checksum.digest()))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        reserve, self._last_good = self._last_good, path
        for old in earlier:
            if old != reserve:
                old.unlink(missing_ok=True)


def _pieces(value: Any) -> Iterator[bytes]:
    """What `pack` would give if each `Streamed` were a list."""
    if isinstance(value, Streamed):
        yield msgpack.Packer().pack_array_header(value.count)
        yield from map(pack, value.items)
    elif isinstance(value, dict):
        yield msgpack.Packer().pack_map_header(len(value))
        for key, item in value.items():
            yield pack(key)
            yield from _pieces(item)
    else:
        yield pack(value)


def _read(path: Path) -> StoredCheckpoint:
    raw = path.read_bytes()
    body = memoryview(raw)[_CHECKSUM_BYTES:]
    if raw[:_CHECKSUM_BYTES] != pack(hashlib.sha256(body).digest()):
        raise ValueError("torn")
    reader = msgpack.Unpacker()
    reader.feed(body[:4096])
    header = reader.unpack()
    if header["format"] != FORMAT:
        raise ValueError("not a checkpoint")
    state = unpack(body[reader.tell() :])
    return StoredCheckpoint(path, header["kind"], int(header["format_version"]), header["problem"], state)


def _stored(folder: Path) -> list[Path]:
    """The checkpoint files, newest first."""
    paths = (path for path in folder.glob("checkpoint-*") if _FILE.fullmatch(path.name))
    return sorted(paths, key=_number, reverse=True)


def _number(path: Path) -> int:
    return int(path.stem.partition("-")[2])
