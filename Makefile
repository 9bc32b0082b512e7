# Every target makes its own environment. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-long core lint notebooks bench
.PRECIOUS: $(VENV)/.%

demo: $(VENV)/.plot
	$(BIN)/python -m jaxvi

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 8 -m "not long"

test-long: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 8 -m long

core: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 8 -m core

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --timeout 900 notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
