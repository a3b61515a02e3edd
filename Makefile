PYTHON ?= python3
BIN := .venv/bin

.PHONY: docs install leaderboard lint test test-bounds test-oldest

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[rl,cluster,dev]"
	touch $@ .venv/core

# The package alone. `install` adds its extras to the same environment.
.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

leaderboard: .venv/core
	$(BIN)/desalloc leaderboard

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

test: install
	$(MAKE) --jobs 2 test-bounds lint docs
	$(BIN)/pytest -q -n 2 --dist worksteal

# The kernel's property tests again, compiled with bounds checks. One process, since most of the time is compilation.
test-bounds: install
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -m hypothesis tests/sim tests/whatif

# The tests again, with all that users install at the lowest version that pyproject.toml allows.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest -q -n 2

.venv-oldest/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-oldest
	sed -nE '/^dependencies/,/^dev /p' pyproject.toml | sed -E 's/\[[a-z0-9,]+\]>=/>=/g' | grep -oE '[a-z0-9-]+>=[0-9.]+' | sed 's/>=/==/' > .venv-oldest/floors.txt
	.venv-oldest/bin/pip install --quiet --constraint constraints.txt --constraint .venv-oldest/floors.txt --editable ".[rl,cluster,dev]"
	touch $@
