"""The elements of an XML file one by one, with their lines. Nothing outside the file is ever fetched."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

from distroute.errors import InputError
from distroute.io.text_encoding import read_bytes

_CHUNK = 2**20
_DEEPEST = 100


class Element(NamedTuple):
    parents: tuple[str, ...]
    name: str
    attributes: dict[str, str]
    text: str
    line: int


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


def elements(path: Path) -> Iterator[Element]:
    """Each element as it closes, so children come before their parent."""
    parser, data = expat.ParserCreate(), xml_bytes(path)
    names: list[str] = []
    opened: list[tuple[dict[str, str], list[str], int]] = []
    closed: list[Element] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        if len(names) > _DEEPEST:
            raise InputError(f"{path.name}, row {parser.CurrentLineNumber}: nested too deeply for a network")
        names.append(name.rpartition(":")[2])
        opened.append((attributes, [], parser.CurrentLineNumber))

    def end(_: str) -> None:
        name, (attributes, text, line) = names.pop(), opened.pop()
        closed.append(Element(tuple(names), name, attributes, "".join(text).strip(), line))

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda text: opened[-1][1].append(text)
    for first in range(0, len(data) + 1, _CHUNK):
        try:
            parser.Parse(data[first : first + _CHUNK], first + _CHUNK > len(data))
        except InputError:
            raise
        except (expat.ExpatError, ValueError, LookupError) as error:
            raise InputError(f"{path.name}: not well-formed XML ({error}); write it again") from None
        yield from closed
        closed.clear()
