"""`tntp:NAME`: a public network, fetched once into a cache and known by its checksums."""

import hashlib
import json
import os
from difflib import get_close_matches
from importlib.resources import files
from pathlib import Path
from typing import Any

from distroute.errors import InputError
from distroute.io.diagnostics import Reading
from distroute.io.tables.column_names import key

TERMS = (
    "for academic research only. Cite: Transportation Networks for Research Core Team, Transportation "
    "Networks for Research, https://github.com/bstabler/TransportationNetworks"
)
_SOURCE = "https://raw.githubusercontent.com/bstabler/TransportationNetworks"
_TIMEOUT_SECONDS = 20


def catalogue() -> dict[str, Any]:
    return json.loads(
        files("distroute.io.formats").joinpath("tntp_networks.json").read_text(encoding="utf-8")
    )


def fetch_network(wanted: str, reading: Reading) -> Path:
    """The cached folder. DISTROUTE_CACHE moves the cache, and DISTROUTE_TNTP_URL names a mirror."""
    import pooch

    known = catalogue()
    name = _network_named(wanted, list(known["sha256"]))
    folder = Path(os.environ.get("DISTROUTE_CACHE") or pooch.os_cache("distroute")) / "tntp" / name
    mirror = os.environ.get("DISTROUTE_TNTP_URL") or f"{_SOURCE}/{known['commit']}"
    source, digests = f"{mirror.rstrip('/')}/{name}", known["sha256"][name]
    missing = [file for file in digests if _digest(folder / file) != digests[file]]
    for done, file in enumerate(missing):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
            pooch.create(folder, source, registry=digests).fetch(file, downloader=downloader)
        except (OSError, ValueError) as error:
            raise _by_hand(name, error, source, missing[done:], folder) from None
    # Whoever fetches the data sees its terms at once, and `check` repeats them.
    (reading.note if missing else reading.fact)(f"tntp:{name}, kept in {folder}, is {TERMS}")
    return folder


def _network_named(wanted: str, names: list[str]) -> str:
    by_key = {key(name): name for name in names}
    starts = [name for short, name in by_key.items() if wanted and short.startswith(key(wanted))]
    if key(wanted) in by_key or len(starts) == 1:
        return by_key.get(key(wanted), starts[0])
    close = get_close_matches(key(wanted), by_key, n=1)
    guess = f"did you mean tntp:{by_key[close[0]]}? " if close else ""
    raise InputError(f"tntp:{wanted}: no such network; {guess}The networks are {', '.join(names)}")


def _digest(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError:
        return None


def _by_hand(name: str, error: Exception, source: str, missing: list[str], folder: Path) -> InputError:
    if "hash" in str(error):
        cause = f"the download of {missing[0]} does not match its checksum and was discarded"
    else:
        status = getattr(getattr(error, "response", None), "status_code", None)
        detail = (
            f"HTTP status {status}" if status else getattr(error, "strerror", None) or type(error).__name__
        )
        cause = f"cannot be downloaded ({detail})"
    addresses = "".join(f"\n  {source}/{file}" for file in missing)
    return InputError(
        f"tntp:{name}: {cause}. Fetch these by hand into {folder}:{addresses}\nThe data is {TERMS}"
    )
