"""Which files make up a SUMO scenario, and a copy of them that stands alone."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import unquote

from distroute.errors import InputError
from distroute.io.diagnostics import Reading
from distroute.io.formats.matrices import matrix_files
from distroute.io.formats.sumo.beside import files_beside, matrix_flows
from distroute.io.formats.sumo.options import LEFT_OUT, SYNONYMS
from distroute.io.formats.xml_elements import (
    Element,
    chunks,
    document,
    elements,
    is_one_element,
    is_true,
    root_tag,
    seconds,
    tag_text,
    with_included,
)

CONFIGURATION = "scenario.sumocfg"  # of a copy

_MATRIX_FLOWS = "matrix-flows.rou.xml"
_XML_INPUTS = ("net-file", "route-files", "additional-files")
_OTHER_INPUTS = (
    *("weight-files", "load-state", "astar.all-distances", "astar.landmark-distances"),
    *("device.fcd-replay.files", "device.ssm.filter-edges.input-file"),
)
_NAMES_A_FILE = re.compile(rb"""<include\b|\b(file|output|dest|edgesFile)\s*=|file["']|\0""")
_PLAIN_NAME = re.compile(r"\w[\w.+-]*", re.ASCII)


@dataclass(frozen=True)
class SumoFiles:
    inputs: Mapping[str, tuple[Path, ...]]  # by SUMO's option, such as route-files
    options: Mapping[str, str] = field(default_factory=dict)  # the others that bear on the traffic
    name: str = "scenario"
    named: Mapping[str, str] = field(default_factory=dict)  # all options, as the configuration has them
    outputs: tuple[Path, ...] = ()  # the files that SUMO would write
    matrix_flows: tuple[Element, ...] = ()  # the demand, where the files have none

    @property
    def network(self) -> Path:
        return self.inputs["net-file"][0]

    def loaded(self) -> Iterator[tuple[str, Path]]:
        """The additional files and the route files, in the order in which SUMO loads them."""
        return (
            (key, path) for key in ("additional-files", "route-files") for path in self.inputs.get(key, ())
        )

    def number(self, option: str, default: float) -> float:
        value = seconds(self.options[option]) if option in self.options else default
        if option in self.options and not math.isfinite(value):
            raise InputError(f"{self.name}: {option} {self.options[option]!r} is not a number; correct it")
        return value

    def is_set(self, option: str) -> bool:
        return is_true(self.options.get(option, ""))

    @property
    def begin(self) -> float:
        return self.number("begin", 0.0)

    @property
    def end(self) -> float:
        """Infinite if SUMO runs until the last vehicle has arrived."""
        return end if (end := self.number("end", -1.0)) >= 0 else math.inf


def find_files(path: Path, reading: Reading | None = None) -> SumoFiles:
    """The files that a .sumocfg names, or a network file and the demand and additional files beside it."""
    reading = reading or Reading()
    if path.suffix.lower() == ".sumocfg":
        files = _configured(path)
    else:
        files = SumoFiles({"net-file": (path,)} | files_beside(path, reading), name=path.name)
    loaded = [own for _, own in files.loaded()]
    flows = matrix_flows(matrix_files(path.parent, reading), loaded, reading)
    return replace(files, matrix_flows=tuple(flows))


def configuration(options: Mapping[str, object]) -> bytes:
    """A .sumocfg file. It turns validation off, for which SUMO might fetch schemas from the web."""
    offline = dict.fromkeys(("xml-validation", "xml-validation.net", "xml-validation.routes"), "never")
    lines = [
        tag_text(name, {"value": value}) for name, value in {**options, **offline}.items() if value != ""
    ]
    return document("configuration", lines)


def copy_of(files: SumoFiles) -> dict[str, bytes]:
    """The scenario's files by name, for one folder, with `CONFIGURATION` naming them.

    Included files are written out in place, and detectors write into that folder and nowhere else.
    """
    copy, options = _Copy(), dict(files.options)
    for option, paths in files.inputs.items():
        options[option] = ",".join(copy.add(path, may_name_files=option in _XML_INPUTS[1:]) for path in paths)
    if files.matrix_flows:
        copy.files[_MATRIX_FLOWS] = document("routes", [flow.xml() for flow in files.matrix_flows])
        options["route-files"] = ",".join(filter(None, [options.get("route-files"), _MATRIX_FLOWS]))
    return copy.files | {CONFIGURATION: configuration(options)}


def write_files(files: Mapping[str, bytes], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)


def _configured(path: Path) -> SumoFiles:
    inputs = {}
    options = {}
    named = {}
    pending = list(elements(path))[::-1]
    while pending:
        element = pending.pop()
        pending += element.children[::-1] if element.tag != "gui_only" else []
        name = SYNONYMS.get(element.tag, element.tag)
        value = os.path.expandvars(element.get("value") or element.get("v") or element.text)
        if value:
            named[name] = value
        if name in _XML_INPUTS + _OTHER_INPUTS:
            names = filter(None, map(str.strip, re.split("[,;]", value)))
            inputs[name] = tuple(existing_file(element, file) for file in names)
        elif value and not LEFT_OUT.fullmatch(name):
            options[name] = f"{(path.parent / value).resolve()}/" if name == "phemlight-path" else value
    if len(inputs.get("net-file", ())) != 1:
        raise InputError(f"{path.name}: must name one net-file; correct it")
    outputs = (path.parent / value for name, value in named.items() if LEFT_OUT.fullmatch(name))
    return SumoFiles(inputs, options, path.name, named, tuple(outputs))


def existing_file(element: Element, name: str) -> Path:
    for spelling in (name, unquote(name), name.replace("\\", "/")):
        if os.path.isfile(path := element.path.parent / spelling):  # noqa: PTH113 (a long name is no error)
            return path
    raise element.error(f"names {name!r}, which is not there; add the file, or correct the name")


class _Copy:
    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._names: dict[Path, str] = {}

    def add(self, path: Path, *, may_name_files: bool) -> str:
        """Copy a file once, and return its name in the copy."""
        if (source := path.resolve()) in self._names:
            return self._names[source]
        rewritten = may_name_files and _NAMES_A_FILE.search(b"".join(chunks(path)))
        name = _plain(path.name.removesuffix(".gz") if rewritten else path.name)
        while name.lower() in map(str.lower, self._names.values()):
            name = f"{len(self._names)}.{name}"
        self._names[source] = name
        if rewritten:
            lines = [self._localised(element).xml() for element in elements(path)]
            root = None if is_one_element(path) else root_tag(path)
            self.files[name] = document(root or "additional", lines)
        else:
            try:
                self.files[name] = path.read_bytes()
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        return name

    def _localised(self, element: Element) -> Element:
        attributes = element.attributes
        reads = element.tag in ("variableSpeedSign", "rerouter", "calibrator")
        named = [name for name in ("file", "output", "dest", "edgesFile") if attributes.get(name)]
        if element.tag == "param" and re.fullmatch(r"(device\.\w+\.)?file", element.get("key")):
            named = ["value"]
        for name in named:
            if name == "edgesFile" or (reads and name == "file"):
                attributes[name] = self.add(
                    existing_file(element, element[name]), may_name_files=name == "file"
                )
            elif not _PLAIN_NAME.fullmatch(element[name]):
                attributes[name] = f"output.{_plain(Path(element[name]).name)}"
        element.children = [*map(self._localised, with_included(element.children))]
        return element


def _plain(name: str) -> str:
    """A file name that needs no escaping in SUMO's lists of files."""
    return re.sub(r"[^\w.+-]|^\.", "_", name, flags=re.ASCII)
