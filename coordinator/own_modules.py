"""The Python files beside a researcher's own that it imports, directly or through each other."""

import ast
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def modules_beside(file: Path, module: str = "") -> dict[str, Path]:
    """By their names, found from the source without running it. `module` is the file's own name."""
    packages = module.count(".") + (file.name == "__init__.py")
    root = file.parents[min(packages, len(file.parents) - 1)]
    found: dict[str, Path] = {}
    waiting = [(module, file)]
    while waiting:
        for name in _imported_names(*waiting.pop()):
            if name not in found and (path := _file_of(name, root)) and path != file:
                found[name] = path
                waiting.append((name, path))
    return dict(sorted(found.items()))


@contextmanager
def importing_beside(file: Path) -> Iterator[None]:
    """Let the file import those beside it, as they are now.

    They are in `sys.modules` only meanwhile. So an edited one is read anew, two folders may each have a
    `common.py`, and Ray sends their code to the workers with the classes that use it.
    """
    beside = modules_beside(file)
    earlier = {name: sys.modules.pop(name) for name, path in beside.items() if is_loaded_from(name, path)}
    others = set(sys.modules)
    writes_bytecode = not sys.dont_write_bytecode
    # A cached file is judged by its size and its second, so a quick edit would go unseen.
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(file.parent))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(file.parent))
        sys.dont_write_bytecode = not writes_bytecode
        own = {name.partition(".")[0] for name in beside} - others
        for name in [name for name in sys.modules if name.partition(".")[0] in own]:
            del sys.modules[name]
        sys.modules.update(earlier)


def is_loaded_from(name: str, path: Path) -> bool:
    file = getattr(sys.modules.get(name), "__file__", None)
    return bool(file and Path(file).resolve() == path.resolve())


def _imported_names(module: str, file: Path) -> Iterator[str]:
    """Every module that the file's import statements may name, with the packages above it."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # running the file will say what is wrong
        return
    package = module.split(".") if file.name == "__init__.py" else module.split(".")[:-1]
    for node in ast.walk(tree):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        base: list[str] = []
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            base += node.module.split(".") if node.module else []
        for alias in node.names:
            parts = [*base, *alias.name.split(".")]
            yield from (".".join(parts[: count + 1]) for count in range(len(parts)))


def _file_of(name: str, root: Path) -> Path | None:
    if name.partition(".")[0] in ("distroute", "actors", "coordinator"):
        return None
    stem = root.joinpath(*name.split("."))
    return next(filter(Path.is_file, (stem / "__init__.py", stem.with_suffix(".py"))), None)
