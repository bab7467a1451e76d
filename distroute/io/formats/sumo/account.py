"""The account of a scenario's elements, attributes and options, in the form that its columns would have."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path

import polars as pl

from distroute.io.diagnostics import HARMLESS, USED, WARNED, ColumnUse, Reading
from distroute.io.file_settings import setting
from distroute.io.formats.sumo import vocabulary
from distroute.io.formats.sumo.options import option_verdict
from distroute.io.formats.sumo.vocabulary import Verdict
from distroute.io.formats.xml_elements import Element, root_element

_RANK = {HARMLESS: 0, USED: 1, WARNED: 2}
_MOST_FINDINGS = 5  # of one name


class Account:
    """Is shown every element once, and told of what the model makes less of than SUMO does."""

    def __init__(self) -> None:
        self.verdicts: dict[str, dict[str, Verdict]] = defaultdict(dict)  # by file, and by name or tag.name
        self.findings: dict[str, list[str]] = defaultdict(
            list
        )  # by the name under which `ignore` accepts them
        self._named_files: set[Path] = set()  # such as SUMO's log, which is no table that went unread
        # By file, parent, tag and attributes: those of them that are judged by their values.
        self._forms: dict[tuple[object, ...], list[tuple[str, Verdict]] | None] = {}

    def see(self, element: Element, parent: str) -> None:
        """`parent` is a tag, or the kind of file: net, route-files or additional-files."""
        if element.tag == "param":
            self._see_parameter(element, parent)
            return
        form = (element.path, parent, element.tag, *element.attributes)
        if form not in self._forms:
            self._forms[form] = self._see_form(element, parent)
        if (by_value := self._forms[form]) is None:
            return
        for name, verdict in by_value:
            self._enter(element, f"{element.tag}.{name}", verdict.of(element[name]))
        for child in element.children:
            self.see(child, "rerouter/interval" if parent == "rerouter" else element.tag)

    def see_root(self, network: Path) -> None:
        root = root_element(network)
        for name in filter(_is_plain, root.attributes if root else ()):
            self.verdicts[network.name][f"net.{name}"] = vocabulary.BUILT

    def see_options(self, file: str, options: Mapping[str, str]) -> None:
        for name, value in options.items():
            self.verdicts[file][name] = option_verdict(name, value)

    def see_files(self, folder: Path, names: Iterable[str]) -> None:
        self._named_files.update(folder / name for name in names if name)

    def warn(self, element: Element, cause: str, name: str = "") -> None:
        self.add(name or element.tag, element.message(cause))

    def add(self, name: str, finding: str) -> None:
        if finding not in self.findings[name][:_MOST_FINDINGS] + self.findings[name][-1:]:
            self.findings[name].append(finding)

    def report(self, reading: Reading) -> None:
        """Hand the verdicts to the account of the columns, which warns of them and lists them for `check`."""
        reading.opened.update(self._named_files)
        for file, verdicts in self.verdicts.items():
            reading.column_uses.append(
                ColumnUse(
                    file=file,
                    kind="metadata",
                    cells=pl.DataFrame({name: [True] for name in verdicts}),
                    rows=None,
                    headers={},
                    used={name for name, own in verdicts.items() if own.status == USED},
                    verdicts={name: (own.status, own.reason) for name, own in verdicts.items()},
                )
            )
        for name, findings in self.findings.items():
            shown = findings[:_MOST_FINDINGS] if name not in reading.options.ignore else []
            if shown and len(findings) > len(shown):
                shown[-1] += f" (and {len(findings) - len(shown):,} more like this)"
            for finding in shown:
                reading.note(f"{finding}; to accept this, " + setting(f'ignore = ["{name}"]'))

    def _see_form(self, element: Element, parent: str) -> list[tuple[str, Verdict]] | None:
        """None if the element is judged as a whole."""
        tag = "carFollowing" if element.tag.startswith("carFollowing-") else element.tag
        if tag not in vocabulary.CHILDREN.get(parent, ()):
            misplaced = parent == "route-files" and tag in vocabulary.ONLY_ADDITIONAL.split()
            self._enter(element, element.tag, vocabulary.MISPLACED if misplaced else vocabulary.UNKNOWN)
            return None
        for name in (f"{parent}/{tag}", tag):
            if name in vocabulary.WHOLE:
                self._enter(element, name, vocabulary.WHOLE[name])
                return None
        known = vocabulary.ATTRIBUTES[tag] | vocabulary.ATTRIBUTES.get(f"{parent}/{tag}", {})
        by_value = []
        for name in filter(_is_plain, element.attributes):
            verdict = known.get(name) or known.get("*", vocabulary.UNKNOWN)
            if verdict.otherwise:
                by_value.append((name, verdict))
            else:
                self._enter(element, f"{element.tag}.{name}", verdict)
        return by_value

    def _see_parameter(self, element: Element, parent: str) -> None:
        key = element.get("key")
        verdict = _parameter_verdict(parent, key).of(element.get("value"))
        self._enter(
            element, f"{parent}.param" if verdict is vocabulary.NAME else f"{parent}.{key[:80]}", verdict
        )

    def _enter(self, element: Element, name: str, verdict: Verdict) -> None:
        """Of several verdicts on one name, the gravest stands."""
        verdicts = self.verdicts[element.path.name]
        if name not in verdicts or _RANK[verdict.status] > _RANK[verdicts[name].status]:
            place = f" (line {element.line})" if verdict.status == WARNED else ""
            verdicts[name] = verdict._replace(reason=verdict.reason + place)


@lru_cache(maxsize=1024)
def _parameter_verdict(parent: str, key: str) -> Verdict:
    text = f"{parent} {key}"
    return next(
        own for pattern, own in vocabulary.PARAMETERS.items() if re.fullmatch(pattern, text, re.DOTALL)
    )


def _is_plain(attribute: str) -> bool:
    return not attribute.startswith(("xmlns", "xsi:"))
