"""The points that a sweep has finished, each filed under a fingerprint of all that it depends on."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from coordinator.checkpoints import discard_checkpoints, open_checkpoints
from coordinator.fingerprints import fingerprint
from coordinator.plugins import code_digest, find_class
from distroute.checkpoint import Journal
from distroute.errors import InputError
from distroute.io.scenario import Scenario
from distroute.io.settings import ResumableSettings, Settings
from distroute.negotiation.settings import CODE_SETTINGS
from distroute.sweeps.result import PointOutcome, read_records
from distroute.version import __version__


class FinishedPoints:
    """Keeps finished points in `folder`, and knows those of the stored sweep `earlier`."""

    def __init__(self, folder: Path | None, earlier: Path | None, resume: bool):
        self._folder = folder
        self.outcomes = read_records(earlier) if earlier and resume else {}
        stored = bool(resume and folder and any(folder.glob("checkpoint-*")))
        options = ResumableSettings(checkpoint=folder, checkpoint_seconds=0, resume=stored)
        try:
            checkpoints = open_checkpoints(options, "sweep")
        except InputError:  # damaged, or another command's: the points are computed again
            checkpoints = open_checkpoints(options.model_copy(update={"resume": False}), "sweep")
        self._journal = Journal(checkpoints)
        self.outcomes |= {key: PointOutcome(**record) for key, record in self._journal.entries.items()}

    def add(self, key: str, outcome: PointOutcome) -> None:
        self.outcomes[key] = outcome
        self._journal.record(key, asdict(outcome))
        if folder := self.point_folder(key):
            discard_checkpoints(folder)

    def point_folder(self, key: str) -> Path | None:
        """Where a long point keeps checkpoints of its own."""
        return self._folder and self._folder / f"point-{key[:16]}"


def discard_journal(folder: Path) -> None:
    for point in folder.glob("point-*"):
        discard_checkpoints(point)
    discard_checkpoints(folder)


def scenario_key(command: str, source: Scenario | None) -> str:
    """Changes with the release, the command, or any table of the scenario."""
    parts: list[Any] = [__version__, command]
    if source is not None:
        options = source.reading.options
        files = source.files.files if source.files else []
        parts += [options, [(path.name, _digest(path)) for path in files]]
        parts.append(list(_named_files(options.model_dump(), source.folder)))
        for name in [*source.given, *([] if source.folder else ["links", "nodes"])]:
            table = source.optional(name)
            parts.append((name, None if table is None else table.frame.write_json()))
    return fingerprint(*parts)


def point_key(scenario: str, options: Settings, folder: Path | None, given: Mapping[str, Any]) -> str:
    values = options.model_dump()
    classes = [find_class(name, given.get(name, values[name])) for name in CODE_SETTINGS if name in values]
    code = [digest for digest in map(code_digest, classes) if digest]
    # No result records the seed of the privacy noise, but the figures depend on it.
    noise = [str(seed)] if (seed := getattr(options, "privacy_seed", None)) is not None else []
    inputs = [*_named_files(values, folder), *code, *noise]
    return fingerprint(scenario, options.model_dump(mode="json"), inputs)


def _named_files(value: Any, folder: Path | None) -> Iterator[str]:
    """Digests of the files, and of the stored results, that settings name."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _named_files(item, folder)
    elif isinstance(value, str | Path):
        for path in (Path(value), *([folder / value] if folder else [])):
            with suppress(OSError, ValueError):  # most text is no path at all
                is_result = isinstance(value, Path) and path.is_dir()
                files = sorted(path.iterdir()) if is_result else [path]
                yield from map(_digest, filter(Path.is_file, files))


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
