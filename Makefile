# Every target installs what it needs into a virtual environment first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet
UV_INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python

# uv compiles no bytecode, so Python must keep what it compiles on a first import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo ui test quick lint docs benchmark

demo: $(VENV)/.product
	$(BIN)/reserve-opt run problems/reintroduction.toml
	$(BIN)/reserve-opt run problems/cluster-sizes.toml
	$(BIN)/reserve-opt run problems/release-shape.toml
	$(BIN)/reserve-opt run problems/reserve.toml
	@echo
	@echo "Tables and plots are in results/. To browse the runs in MLflow: make ui"

ui: $(VENV)/.product
	$(BIN)/reserve-opt ui

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal

quick: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.dev
	$(BIN)/python runners/benchmark.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: name one, as in make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/python
	$(PIP_INSTALL) --editable .
	@touch $@

# uv is many times faster than pip. It ignores pip's configuration, so pip takes over if it fails.
$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(PIP_INSTALL) uv && $(UV_INSTALL) --editable ".[dev]" || $(PIP_INSTALL) --editable ".[dev]"
	@touch $@ $(VENV)/.product
