"""XML files as a stream of elements, whose errors name the file and the line. Nothing is ever fetched."""

import gzip
import math
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.parsers import expat

from distroute import limits
from distroute.errors import InputError
from distroute.io.text_encoding import read_bytes

CHUNK_BYTES = 2**20
_DEPTH = 30  # of elements within elements, and of files within files
_INCLUDES = 10_000
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\n": "&#10;"})
_SECONDS_IN = (1, 60, 3600, 86400)


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    path: Path
    line: int
    children: list["Element"] = field(default_factory=list)
    text: str = ""

    def error(self, cause: str) -> InputError:
        return InputError(self.message(cause))

    def message(self, cause: str) -> str:
        name = f"{self.tag} {self.attributes['id'][:80]!r}" if "id" in self.attributes else self.tag
        return f"{self.path.name}, line {self.line}: {name} {cause}"

    def __getitem__(self, name: str) -> str:
        if name not in self.attributes:
            raise self.error(f"has no {name}; add it")
        return self.attributes[name]

    def __contains__(self, name: str) -> bool:
        return name in self.attributes

    def get(self, name: str, default: str = "") -> str:
        return self.attributes.get(name, default)

    def number(self, name: str, default: float | None = None, minimum: float = 0.0) -> float:
        """A finite number or, written as [days:]hours:minutes:seconds, a time in seconds."""
        if default is not None and name not in self.attributes:
            return default
        value = seconds(self[name])
        if not minimum <= value < math.inf:
            least = f" of at least {minimum:g}" if minimum > -math.inf else ""
            raise self.error(f"has {name} {self[name][:80]!r}, which is not a number{least}; correct it")
        return value

    def flag(self, name: str) -> bool:
        return is_true(self.get(name))

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    def parameters(self) -> dict[str, str]:
        return {child.get("key"): child.get("value") for child in self.children if child.tag == "param"}

    def xml(self) -> str:
        return tag_text(self.tag, self.attributes, "".join(child.xml() for child in self.children))


def is_true(text: str) -> bool:
    return text.strip().lower() in ("true", "1", "yes", "on", "x", "t")


def seconds(text: str) -> float:
    """NaN if the text is neither a number nor a time."""
    try:
        if ":" not in text:
            return float(text)
        parts = text.split(":")[::-1]
        return sum(float(p) * unit for p, unit in zip(parts, _SECONDS_IN[: max(len(parts), 3)], strict=True))
    except ValueError:
        return math.nan


def escaped(value: object) -> str:
    return str(value).translate(_ESCAPES)


def attribute_text(attributes: Mapping[str, Any]) -> str:
    return "".join(f' {name}="{escaped(value)}"' for name, value in attributes.items())


def tag_text(tag: str, attributes: Mapping[str, Any], inside: str = "") -> str:
    """An element as XML, with its attributes escaped. `inside` is XML already."""
    return f"<{tag}{attribute_text(attributes)}" + (f">{inside}</{tag}>" if inside else "/>")


def document(root: str, lines: list[str], attributes: Mapping[str, Any] | None = None) -> bytes:
    head = f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}{attribute_text(attributes or {})}>'
    return ("\n    ".join([head, *lines]) + f"\n</{root}>\n").encode()


def elements(path: Path) -> Iterator[Element]:
    """The children of a SUMO file's root, with those of the files that it includes in their place.

    A file that cannot be read, is not well-formed XML or declares an entity is an InputError.
    """
    return with_included(_contents(path))


def with_included(siblings: Iterable[Element]) -> Iterator[Element]:
    """The elements, with what each `include` names in its place."""
    pending = [iter(siblings)]
    included = 0
    while pending:
        element = next(pending[-1], None)
        if element is None:
            pending.pop()
        elif element.tag != "include":
            yield element
        elif len(pending) > _DEPTH or (included := included + 1) > _INCLUDES:
            raise element.error("leads to files that include each other without end; remove it")
        else:
            pending.append(_contents(element.path.parent / element["href"]))


def _contents(path: Path) -> Iterator[Element]:
    return Parser(path, depth=0 if is_one_element(path) else 1).elements(chunks(path))


def is_one_element(path: Path) -> bool:
    """SUMO reads a file's root like any element, so a file may be just a tlLogic or an interval."""
    root = root_element(path)
    return root is not None and any(name in root for name in ("id", "begin", "end", "time"))


def root_element(path: Path) -> Element | None:
    """Without its children, from the file's first bytes alone. None if there is none."""
    parser = Parser(path)
    for chunk in chunks(path, 2**12):
        parser.feed(chunk)
        if parser.root:
            return parser.root
    return None


def root_tag(path: Path) -> str | None:
    """What kind of file this is."""
    return root.tag if (root := root_element(path)) else None


def xml_bytes(path: Path) -> bytes:
    """In an encoding that expat reads. Entities are refused, since they can expand without end."""
    data = read_bytes(path)
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w.-]+)[^>]*>", data)
    if declared and not declared[1].lower().startswith(b"utf"):
        try:
            data = data[declared.end() :].decode(declared[1].decode()).encode()
        except (LookupError, UnicodeError):
            raise InputError(
                f"{path.name}: not valid {declared[1].decode()} text; save it as UTF-8"
            ) from None
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise InputError(f"{path.name}: declares XML entities, which no network needs; remove them")
    return data


def chunks(path: Path, size: int = CHUNK_BYTES) -> Iterator[bytes]:
    """A file's bytes, unpacked if it is gzipped."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a file; name a file")
        most = min(
            max(limits.EXPANSION * path.stat().st_size, limits.EXPANSION_FREE_BYTES), limits.FILE_BYTES
        )
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            while chunk := file.read(size):
                limits.require_within(file.tell(), most, "bytes", path.name, "check the file, or unpack it")
                yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path.name}: the gzip file is cut short or damaged; get it again") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


class Parser:
    """Gives the elements down to `depth` below the root as they close. Deeper ones are their children."""

    def __init__(self, path: Path, depth: int = 1):
        self.root: Element | None = None
        self._path, self._depth = path, depth
        self._open: list[Element] = []
        self._done: list[Element] = []
        self._text: list[str] = []  # since the last tag
        self._expat = expat.ParserCreate()
        self._expat.buffer_text = True
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start, self._end
        self._expat.CharacterDataHandler = self._text.append
        self._expat.EntityDeclHandler = self._refuse_entity

    def elements(self, chunks: Iterable[bytes]) -> Iterator[Element]:
        for chunk in chunks:
            self.feed(chunk)
            yield from self._done
            self._done.clear()
        self.feed(b"")
        yield from self._done

    def feed(self, chunk: bytes) -> None:
        """An empty chunk ends the file."""
        try:
            self._expat.Parse(chunk, not chunk)
        except expat.ExpatError as error:
            if not chunk:
                raise self._error("the XML ends too early; the file is truncated, so get it again") from None
            raise self._error(f"not well-formed XML ({expat.ErrorString(error.code)}); mend it") from None
        except InputError:
            raise
        except (ValueError, LookupError) as error:
            raise self._error(f"its encoding cannot be read ({error}); save it as UTF-8") from None

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self._open) > _DEPTH:
            raise self._error(f"elements are nested over {_DEPTH} deep, which no network or demand needs")
        self._open.append(Element(tag, attributes, self._path, self._expat.CurrentLineNumber))
        self.root = self._open[0]
        self._text.clear()

    def _end(self, tag: str) -> None:
        element = self._open.pop()
        element.text = "".join(self._text).strip()
        self._text.clear()
        if self._open or not self._depth:
            (self._open[-1].children if len(self._open) > self._depth else self._done).append(element)

    def _refuse_entity(self, name: str, *declaration: Any) -> None:
        raise self._error(f"declares the XML entity {name[:40]!r}; entities are refused, so write it out")

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._path.name}, line {self._expat.CurrentLineNumber}: {cause}")
