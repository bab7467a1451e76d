"""Checkpoints on disk: atomic, versioned and checksummed, with the one before kept in reserve.

A file is three msgpack values in a row: the SHA-256 of all that follows, a header (`format`,
`format_version`, `kind`, `problem`), and the solver's state.
"""

import hashlib
import logging
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path, PurePath
from typing import Any

import msgpack
import numpy as np
from pydantic import BaseModel

from distroute.checkpoint import NO_CHECKPOINTS, Checkpoints, State
from distroute.errors import InputError
from distroute.io.settings import ResumableSettings
from distroute.wire import pack, unpack

FORMAT, FORMAT_VERSION = "distroute checkpoint", 1
_FILE = re.compile(r"checkpoint-(\d+)\.msgpack")
_DRAFT = "checkpoint.partial"
_CHECKSUM_BYTES = len(pack(bytes(32)))

log = logging.getLogger("distroute")


def open_checkpoints(options: ResumableSettings, kind: str, *identity: Any) -> Checkpoints:
    """The checkpoints of the problem that `identity` defines. With `resume`, bad ones are refused here."""
    if options.checkpoint is None:
        if options.resume:
            raise InputError("resume needs the checkpoints' folder; give the same --out, or --checkpoint DIR")
        return NO_CHECKPOINTS
    folder = options.checkpoint
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; give --checkpoint another folder") from None
    if not nearest.is_dir():
        raise InputError(f"{folder}: a file is in the way; give --checkpoint a folder")
    return FolderCheckpoints(folder, kind, fingerprint(*identity), options.checkpoint_seconds, options.resume)


def discard_checkpoints(folder: Path) -> None:
    """Remove the checkpoints, and the folder if it holds nothing else."""
    with suppress(OSError):
        for path in [*_stored(folder), folder / _DRAFT]:
            path.unlink(missing_ok=True)
        folder.rmdir()


class FolderCheckpoints:
    def __init__(self, folder: Path, kind: str, problem: str, seconds: float, resume: bool):
        self._folder, self._seconds = folder, seconds
        self._header = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": kind, "problem": problem}
        self._due = time.monotonic() + seconds
        self._warned = False
        self._last_good: Path | None = None
        self._resumed = self._read_newest() if resume else None

    def load(self) -> State | None:
        return self._resumed

    def offer(self, state: Callable[[], State]) -> None:
        if time.monotonic() < self._due:
            return
        body = pack(self._header) + pack(state())
        try:
            self._write(body)
        except OSError as error:
            if not self._warned:
                log.warning(
                    "warning: %s: no checkpoint written (%s); the run goes on, and earlier ones are kept",
                    self._folder,
                    error.strerror,
                )
            self._warned = True
        self._due = time.monotonic() + self._seconds

    def _write(self, body: bytes) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        earlier = _stored(self._folder)
        path = self._folder / f"checkpoint-{_number(earlier[0]) + 1 if earlier else 1:06}.msgpack"
        draft = self._folder / _DRAFT
        try:
            with draft.open("wb") as file:
                file.write(pack(hashlib.sha256(body).digest()))
                file.write(body)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        reserve, self._last_good = self._last_good, path
        for old in earlier:
            if old != reserve:
                old.unlink(missing_ok=True)

    def _read_newest(self) -> State | None:
        paths = _stored(self._folder)
        for path in paths:
            try:
                state = self._read(path)
            except InputError:
                raise
            except (OSError, ValueError, KeyError, TypeError, msgpack.UnpackException):
                log.warning("warning: %s is damaged, and is passed over", path)
                continue
            self._last_good = path
            return state
        if paths:
            raise InputError(f"{self._folder}: every checkpoint is damaged; run again without --resume")
        # A run may be killed before its first checkpoint, and a restart script cannot know.
        log.warning("warning: %s holds no checkpoint; starting from the beginning", self._folder)
        return None

    def _read(self, path: Path) -> State:
        raw = path.read_bytes()
        body = memoryview(raw)[_CHECKSUM_BYTES:]
        if raw[:_CHECKSUM_BYTES] != pack(hashlib.sha256(body).digest()):
            raise ValueError("torn")
        reader = msgpack.Unpacker()
        reader.feed(body[:4096])
        header = reader.unpack()
        if (header["format"], header["format_version"]) != (FORMAT, FORMAT_VERSION):
            raise InputError(
                f"{path}: checkpoint format {header['format_version']} is another release's; "
                "resume with that release, or run again without --resume"
            )
        if any(header[key] != self._header[key] for key in ("kind", "problem")):
            raise InputError(
                f"{path}: this checkpoint ({header['kind']}) is of another scenario or other settings; "
                "give the same ones as before, or run again without --resume"
            )
        return unpack(body[reader.tell() :])


def _stored(folder: Path) -> list[Path]:
    """The checkpoint files, newest first."""
    paths = (path for path in folder.glob("checkpoint-*") if _FILE.fullmatch(path.name))
    return sorted(paths, key=_number, reverse=True)


def _number(path: Path) -> int:
    return int(path.stem.partition("-")[2])


def fingerprint(*values: Any) -> str:
    """A digest of arrays, dataclasses, settings and plain data that is the same in every process."""
    digest = hashlib.sha256()
    for piece in _pieces(values):
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[Any]:
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_defaults=True)
    elif is_dataclass(value):
        value = {item.name: getattr(value, item.name) for item in fields(value)}
    elif hasattr(value, "tocsr"):
        matrix = value.tocsr().sorted_indices()
        value = (matrix.shape, matrix.indptr, matrix.indices, matrix.data)
    elif hasattr(value, "get_columns"):
        value = {column.name: column for column in value.get_columns()}
    elif hasattr(value, "to_numpy"):
        value = value.to_numpy()

    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield pack(["array", value.dtype.str, value.shape])
        yield np.ascontiguousarray(value).reshape(-1).data
    elif isinstance(value, np.ndarray):
        yield from _pieces(value.tolist())
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, set | frozenset):
        yield from _pieces(sorted(value, key=str))
    elif isinstance(value, list | tuple) and not all(isinstance(item, str | float) for item in value):
        yield pack(["list", len(value)])
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, PurePath | slice | range | int | np.integer):  # an int may exceed 64 bits
        yield pack({"text": str(value)})
    else:
        yield pack(value)
