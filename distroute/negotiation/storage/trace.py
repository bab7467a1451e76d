"""The message trace: a header, then one msgpack record after another."""

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import msgpack

from distroute.errors import InputError
from distroute.wire import pack, unpack

FILE, FORMAT, FORMAT_VERSION = "trace.msgpack", "distroute trace", 1
LIMIT_BYTES = 2**30


class Trace:
    """Keeps records until they fill `LIMIT_BYTES`."""

    def __init__(self) -> None:
        self.truncated = False
        self._records: list[bytes] = []
        self._bytes = 0

    def add_messages(self, envelopes: Iterable[tuple[str, bytes]]) -> None:
        for receiver, raw in envelopes:
            self._add({"record": "message", "receiver": receiver, "raw": raw})

    def add_fates(self, start: int, round: int, sender: str, receiver: str, fates: Mapping[str, Any]) -> None:
        hop = {"start": start, "round": round, "sender": sender, "receiver": receiver}
        self._add({"record": "fates", **hop, **fates})

    def write(self, folder: Path) -> None:
        with (folder / FILE).open("wb") as file:
            file.write(
                pack({"format": FORMAT, "format_version": FORMAT_VERSION, "truncated": self.truncated})
            )
            file.writelines(msgpack.packb(record) for record in self._records)

    def _add(self, record: dict[str, Any]) -> None:
        if not self.truncated:
            self._records.append(pack(record))
            self._bytes += len(self._records[-1])
            self.truncated = self._bytes > LIMIT_BYTES


def read_trace(result: str | PathLike[str]) -> Iterator[dict[str, Any]]:
    """The records of a result that was run with `trace`, in order.

    Args:
        result: The result's folder, or its `trace.msgpack`.

    Yields:
        Dictionaries. One whose `record` is "message" has `sender`, `receiver`, `kind`, `round`, `serial`,
        `bytes` and `body`. One whose `record` is "fates" tells what the radio did to each agent's message
        on one hop in one round.

    Raises:
        InputError: The trace is missing, damaged, or of a newer release.
    """
    path = Path(result) / FILE if Path(result).is_dir() else Path(result)
    try:
        with path.open("rb") as file:
            values = msgpack.Unpacker(file, max_buffer_size=0)
            header = next(values, None)
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise InputError(f"{path}: not a message trace")
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: this trace is of a newer release; upgrade distroute")
            for value in values:
                record = unpack(value)
                raw = record.pop("raw", None)
                yield record if raw is None else record | unpack(raw) | {"bytes": len(raw)}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; negotiate with --trace to get one") from None
    except (ValueError, TypeError, KeyError, AttributeError, msgpack.UnpackException):
        raise InputError(f"{path}: the trace is damaged") from None
