# Every target makes its own environment. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-long core lint manual notebooks bench gpu-check
.PRECIOUS: $(VENV)/.%

demo: $(VENV)/.plot
	$(BIN)/python -m jaxvi

test: $(VENV)/.test
	$(PYTEST) -m "not long"

test-long: $(VENV)/.test
	$(PYTEST) -m long

core: $(VENV)/.test
	XLA_FLAGS= CFLAGS= $(PYTEST) -m core

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

manual: $(VENV)/.test
	$(PYTEST) -m long tests/uses/test_docs.py

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --timeout 900 notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# The CUDA plugin needs Python 3.12 or later. Without a GPU, its libraries can be left out.
NEWER = $(shell for p in python3 python3.14 python3.13 python3.12 $$(ls -d $$HOME/.pyenv/versions/3.*/bin/python 2>/dev/null); \
	do $$p -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$p && break; done)
HAS_GPU = $(shell nvidia-smi -L 2>/dev/null | grep GPU)

gpu-check:
	$(MAKE) VENV=.venv-gpu PYTHON=$(or $(NEWER),$(error It needs Python 3.12 or later)) .venv-gpu/.$(if $(HAS_GPU),cuda,cuda-compiler)
	.venv-gpu/bin/python -m benchmarks.gpu $(if $(HAS_GPU),,--counts) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
