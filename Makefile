# Each target sets up what it needs in .venv, so a fresh clone needs only Python 3.11+, git and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST_PYTHON ?= $(shell $(PYTHON) tools/newest_python.py)

.PHONY: demo test test-long test-lowest test-newest lint docs

demo: $(VENV)/.package
	$(BIN)/hybridjax demo --out out/demo

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist worksteal -m "not long"

test-long: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist worksteal -m long

test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(VENV)-lowest/bin/pip install --quiet --editable ".[test]" $$($(PYTHON) tests/lower_bounds.py)
	$(VENV)-lowest/bin/pytest -n 2 --dist worksteal

test-newest:
	"$(NEWEST_PYTHON)" -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/pip install --quiet --editable ".[test]"
	$(VENV)-newest/bin/python -c "import sys, jax; print('Python', sys.version.split()[0], 'with JAX', jax.__version__)"
	$(VENV)-newest/bin/pytest -n 2 --dist worksteal -m newest

lint: $(VENV)/.lint $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/python tools/manual.py
	$(BIN)/zensical build --clean --strict

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
