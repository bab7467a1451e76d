"""`model.json` in an estimation's result folder: the fitted model, which every later release must open."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from distroute.arrays import Floats
from distroute.choice.settings import ChoiceSettings
from distroute.errors import InputError
from distroute.io.results import read_summary
from distroute.io.settings import ConfigPath, load_settings, merged

FORMAT, FORMAT_VERSION = "distroute choice model", 1
_FILE = "model.json"
_CONVENTIONS = ("mu", "destination", "first_link", "constraints")
_KEYS = ("beta", "omega", *_CONVENTIONS)


def fitted_model(options: ChoiceSettings, coefficients: Floats) -> dict[str, Any]:
    values = iter(coefficients.tolist())
    fitted = {group: {name: next(values) for name in getattr(options, group)} for group in ("beta", "omega")}
    return fitted | options.model_dump(mode="json", include=set(_CONVENTIONS))


def write_model(model: dict[str, Any], folder: Path) -> None:
    text = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **model}, indent=1)
    (folder / _FILE).write_text(text + "\n", encoding="utf-8")


def read_stored_model(folder: Path) -> tuple[dict[str, Any], list[str]]:
    """The model as settings, and warnings about it."""
    summary, path = read_summary(folder, "choice estimate"), folder / _FILE
    damaged = InputError(f"{path}: is missing or damaged; run choice estimate again")
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
        newer = stored["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise damaged from None
    if newer:
        raise InputError(
            f"{path}: format {stored['format_version']} is newer than this release; upgrade distroute"
        )
    try:
        model = {key: stored[key] for key in _KEYS}
        ChoiceSettings.model_validate(model)
    except (KeyError, ValidationError):
        raise damaged from None
    return model, [] if summary.get("converged", True) else [f"the estimation in {folder} had not converged"]


def load_choice_settings(
    folder: Path | None, config: ConfigPath, given: Mapping[str, Any]
) -> tuple[ChoiceSettings, list[str]]:
    """Flags win over `model`, and that over the settings file, whose coefficients are only a start."""
    given = dict(given)
    stored = getattr(given.get("model"), "model", None)  # an estimate in memory
    if stored is not None:
        del given["model"]
    options, notes = load_settings(ChoiceSettings, folder, config, given), list[str]()
    path = options.model
    if stored is None:
        if path is None:
            return options, notes
        if "model" not in given:  # named in the settings file, so relative to that
            path = (Path(config).parent if config else folder or Path()) / path
        stored, notes = read_stored_model(path)
    model = merged(stored, {key: value for key, value in given.items() if key in _KEYS})
    chosen = load_settings(ChoiceSettings, None, None, model)
    for key in _CONVENTIONS:
        if key in options.model_fields_set and getattr(options, key) != getattr(chosen, key):
            flag = "--" + key.replace("_", "-")
            notes.append(
                f"{key} is taken from the estimated model, not the settings file; {flag} overrides it"
            )
    return options.model_copy(update={key: getattr(chosen, key) for key in _KEYS} | {"model": path}), notes
