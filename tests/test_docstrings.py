import inspect
import pydoc
import re
from importlib import import_module
from pkgutil import resolve_name

import pytest

import distroute
from coordinator.commands import COMMANDS

WITH_SETTINGS = [command for command in COMMANDS.values() if command.settings or command.keywords]


@pytest.mark.parametrize("command", WITH_SETTINGS, ids=lambda command: command.name)
def test_help_describes_every_setting(command):
    function = getattr(distroute, command.name.replace(" ", "_"))
    text = "".join(pydoc.render_doc(function, renderer=pydoc.plaintext).split())
    for name, field in resolve_name(command.keywords or command.settings).model_fields.items():
        if name not in inspect.signature(function).parameters:
            assert f"{name}(" in text
            assert "".join((field.description or "Its keys follow.").split()) in text


def test_help_gives_types_defaults_and_nested_tables_once():
    assert distroute.price is distroute.price
    text = distroute.price.__doc__
    assert text.count("objective ('tstt' | 'target' | 'reliability', default 'tstt')") == 1
    assert "groups.travellers (int)" in text
    assert "workers: How many" in text


def test_the_multimodal_package_has_the_signature_of_its_command():
    assert "scenario" in inspect.signature(import_module("distroute.multimodal")).parameters


@pytest.mark.parametrize(
    "model", ["negotiation", "assignment", "pricing", "choice", "capacity", "multimodal"]
)
def test_each_equation_names_code_that_exists(model):
    names = re.findall(r"`([\w.]+:[\w.]+)`", vars(import_module(f"distroute.{model}"))["__doc__"])
    assert len(names) >= 8
    for name in names:
        resolve_name(name if name.startswith(("distroute.", "actors.")) else f"distroute.{model}.{name}")
