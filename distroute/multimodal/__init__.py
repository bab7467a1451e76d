"""Multimodal operations under logit route choice."""

import sys
from types import ModuleType
from typing import Any


class _CallablePackage(ModuleType):
    """`distroute.multimodal` names both this package and the command's function."""

    def __call__(self, *args: Any, **settings: Any) -> Any:
        return sys.modules["distroute"]._load("multimodal")(*args, **settings)


sys.modules[__name__].__class__ = _CallablePackage
