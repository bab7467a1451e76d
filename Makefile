PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo docs test lint

install: .venv/installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# The package with no extras and no tools. Python compiles only the modules that the demo imports, as it runs.
.venv/minimal: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

# pip would compile on one core, and leave out the checkout. Some packages hold files that do not compile.
.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	$(BIN)/python -W ignore -m compileall -qq -j 0 .venv/lib actors coordinator distroute || true
	touch $@ .venv/minimal

demo: .venv/minimal
	PYTHONDONTWRITEBYTECODE= $(BIN)/distroute demo --out demo-result

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
