"""Writes tables that no process should hold whole: each part is encoded in a task, and appended here."""

import io
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl

from distroute.executor import Executor
from distroute.io.tables.formula_guard import guarded

Frames = Callable[[Any], Sequence[pl.DataFrame]]  # a part's rows of each table


def write_in_parts(frames: Frames, parts: Iterable[Any], paths: Sequence[Path], executor: Executor) -> None:
    """The suffixes of the `paths` give the formats."""
    suffixes = [path.suffix for path in paths]
    with TemporaryDirectory(dir=paths[0].parent) as scratch:
        pieces: dict[Path, list[Path]] = {path: [] for path in paths if path.suffix == ".parquet"}
        for number, encoded in enumerate(executor.map(_encoded, enumerate(parts), frames, suffixes)):
            for path, raw in zip(paths, encoded, strict=True):
                if path in pieces:
                    pieces[path].append(Path(scratch, f"{path.stem}-{number}.parquet"))
                    pieces[path][-1].write_bytes(raw.data)
                    continue
                with path.open("ab") as file:
                    file.write(raw.data)
        for path, files in pieces.items():
            pl.scan_parquet(files, glob=False).sink_parquet(path)


def _encoded(numbered: tuple[int, Any], frames: Frames, suffixes: list[str]) -> list[np.ndarray]:
    """As arrays of bytes, which Ray hands over without a copy."""
    number, part = numbered
    encoded = []
    for frame, suffix in zip(frames(part), suffixes, strict=True):
        buffer = io.BytesIO()
        if suffix == ".parquet":
            frame.write_parquet(buffer, compression="lz4")
        else:
            pl.DataFrame(list(map(guarded, frame))).write_csv(buffer, include_header=number == 0)
        encoded.append(np.frombuffer(buffer.getbuffer(), dtype=np.uint8))
    return encoded
