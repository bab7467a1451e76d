"""Which file of a scenario's folder holds which table."""

import gzip
import re
import zlib
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from distroute.errors import InputError
from distroute.io.diagnostics import Reading, listing
from distroute.io.file_settings import setting

# In order of preference, where one table was saved in several forms.
_SUFFIXES = ("csv", "tsv", "parquet", "xlsx", "omx", "tntp", "txt", "fma", "mtx", "gpkg", "shp", "geojson")
GIS_SUFFIXES = ("gpkg", "shp", "geojson")
_OTHER_SUFFIXES = ("graphml", "xml", "sqlite", "dbf", "sumocfg")  # of whole networks, and their parts
VISUM_SUFFIXES = ("att", "net", "ver")
_UNREAD_SUFFIXES = ("xls", "xlsm", "ods", "feather", *VISUM_SUFFIXES)  # tables that a message should name
_KNOWN_SUFFIXES = "|".join(_SUFFIXES + _OTHER_SUFFIXES + _UNREAD_SUFFIXES)
_INPUT_FILE = re.compile(rf"(?P<stem>.+?)\.({_KNOWN_SUFFIXES})(\.gz|\.zip)?")

# Tried in turn on the whole name, in lower case and without .gz, if no file has the table's own name.
_OTHER_NAMES = {
    "links": (
        r"link\.\w+",
        r"(.*[_-])?net(work)?([_-].*)?\.tntp",
        r"(.*[_-])?(links|edges|net|network)\.\w+",
    ),
    "nodes": (r"node\.\w+", r"(.*[_-])?nodes?([_-].*)?\.tntp", r"(.*[_-])?nodes?\.\w+"),
    "demand": (
        r"(.*[_-])?trips([_-].*)?\.tntp",
        r"(.*[_-])?od([_-]matrix)?\.\w+",
        r"(?!.*skim).*\.omx",
    ),
}
# Failing that, a TNTP file is known by its metadata.
_TNTP_TAGS = {"links": rb"<NUMBER OF LINKS>\s*\d", "demand": rb"<TOTAL OD FLOW>"}


class Folder:
    def __init__(self, path: Path, reading: Reading):
        self.path, self.reading = path, reading
        try:
            # Spreadsheets keep lock files, and macOS shadow files, beside the real ones.
            entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith((".", "~$")))
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        self.files = [entry for entry in entries if _INPUT_FILE.fullmatch(entry.name.lower())]

    @cached_property
    def has_sumo_network(self) -> bool:
        """Whether the links come from SUMO's files."""
        named = self.reading.options.tables.get("links")
        names = [named] if named else [path.name for path in self.files]
        is_sumo = any(re.search(r"\.(sumocfg|net\.xml)(\.gz)?$", name.lower()) for name in names)
        return is_sumo and bool(named or not (self._named("links") or self._named_otherwise("links")))

    def find(self, name: str) -> Path | None:
        """`name` is a table's name, or a file's."""
        if name in self.reading.options.tables:
            path = self.path / self.reading.options.tables[name]
            if not path.exists():
                raise InputError(f"{path}: no such file; correct tables.{name} under [files]")
            found = [] if name == "demand" and self.has_sumo_network and holds_matrix(path) else [path]
        else:
            found = self._named(name) or self._named_otherwise(name)
        if len(found) > 1:
            found.sort(key=lambda path: (*_SUFFIXES, "xml").index(suffix(path)))
        if len(found) > 1:
            mend = setting(f'tables.{name} = "{found[1].name}"')
            if len({stem(path) for path in found}) > 1:
                names = listing(path.name for path in found)
                raise InputError(
                    f"{self.path.name}: several files could be the {name} table ({names}); {mend}"
                )
            self.reading.note(f"read {found[0].name} and not {found[1].name}; for the other, {mend}")
            self.reading.opened.add(found[1])
        return found[0] if found else None

    def _named(self, name: str) -> list[Path]:
        files = [path for path in self.files if name.lower() in (stem(path), path.name.lower())]
        # TNTP's trips are demand, not the observed trips of route choice.
        return [
            path for path in files if (name, suffix(path)) != ("trips", "tntp") and self._fits(name, path)
        ]

    def _named_otherwise(self, name: str) -> list[Path]:
        for pattern in _OTHER_NAMES.get(name, ()):
            files = [path for path in self.files if re.fullmatch(pattern, f"{stem(path)}.{suffix(path)}")]
            if files := [path for path in files if self._fits(name, path)]:
                return files
        tag = _TNTP_TAGS.get(name)
        texts = [path for path in self.files if suffix(path) in ("tntp", "txt")]
        tagged = [path for path in texts if tag and re.search(tag, head(path))]
        if tagged or name != "demand":
            return tagged
        ignored = self.reading.options.ignore
        return [
            p for p in self.files if "skim" not in stem(p) and p.name not in ignored and self._is_matrix(p)
        ]

    def _is_matrix(self, path: Path) -> bool:
        """Beside SUMO's network, a matrix names SUMO's zones and no nodes, so that reader takes it."""
        return not self.has_sumo_network and holds_matrix(path)

    def _fits(self, name: str, path: Path) -> bool:
        """A GIS file of links is a whole network, which is looked for where there is no table of them."""
        if name.startswith("demand") and holds_matrix(path):
            return self._is_matrix(path)
        if suffix(path) not in GIS_SUFFIXES:
            return suffix(path) in _SUFFIXES
        tables = {stem(file).removesuffix("s") for file in self.files if suffix(file) in _SUFFIXES[:4]}
        # Beside tables, a layer with a name of its own is more likely a map that someone drew from them.
        return (
            name == "nodes"
            and "node" not in tables
            and ("link" not in tables or stem(path) in ("node", "nodes"))
        )


def stem(path: Path) -> str:
    parts = _INPUT_FILE.fullmatch(path.name.lower())
    return parts["stem"] if parts else path.stem.lower()


def suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz").removesuffix(".zip")).suffix.lstrip(".")


def holds_tntp(path: Path) -> bool:
    """Older copies of the collection end in .txt."""
    return suffix(path) == "tntp" or (suffix(path) == "txt" and b"<NUMBER OF " in head(path))


def holds_matrix(path: Path) -> bool:
    """Whether the file is in Visum's O or V format, or has SUMO's or Amitran's trips between zones."""
    if suffix(path) == "xml":
        return re.search(rb"<(TAZRELATION|ODPAIR)\s", head(path, 2**16, unpack=True)) is not None
    if suffix(path) == "fma":
        return True
    start = rb"[^$\w]*\$[OV][MNR]*[;\s]"  # after any byte order mark; Visum's lists start with $VISION
    return re.match(start, head(path, unpack=True)) is not None


def head(path: Path, size: int = 4096, *, unpack: bool = False) -> bytes:
    """The first bytes, without the zeros of UTF-16. A file that cannot be opened fails when it is read."""
    with suppress(OSError, EOFError, zlib.error):
        if path.is_file():
            with path.open("rb") as raw:
                file = gzip.GzipFile(fileobj=raw) if unpack and raw.peek(2)[:2] == b"\x1f\x8b" else raw
                return file.read(size).replace(b"\0", b"").upper()
    return b""
