"""What the schemas of the installed SUMO allow."""

from collections.abc import Iterator
from xml.etree import ElementTree

from tests.io.formats.sumo.scenarios import sumo_home

XSD = "{http://www.w3.org/2001/XMLSchema}"


class Schema:
    def __init__(self, name):
        self._types = {}
        root = self._load(sumo_home() / "data/xsd" / name)
        self._root = root.find(f"{XSD}element")

    def elements(self) -> Iterator[tuple[tuple[str, ...], list[str]]]:
        """The path of tags to each element that a file may have, the root first, with its attributes."""
        pending = [((), self._root)]
        while pending:
            path, declaration = pending.pop()
            parts = list(self._parts(self._types.get(declaration.get("type"), declaration)))
            yield path, [part.get("name") for part in parts if part.tag == f"{XSD}attribute"]
            children = {part.get("name"): part for part in parts if part.tag == f"{XSD}element"}
            # These hold the configuration of the program that wrote the file.
            pending += [((*path, tag), child) for tag, child in children.items() if path != ("metadata",)]

    def _parts(self, declaration):
        for part in declaration:
            if part.tag in (f"{XSD}attribute", f"{XSD}element"):
                yield part
                continue
            if part.get("base") in self._types:
                yield from self._parts(self._types[part.get("base")])
            yield from self._parts(part)

    def _load(self, path):
        root = ElementTree.parse(path).getroot()
        for include in root.findall(f"{XSD}include"):
            self._load(path.parent / include.get("schemaLocation"))
        self._types |= {own.get("name"): own for own in root.findall(f"{XSD}complexType")}
        return root
