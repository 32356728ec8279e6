PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# More options for pytest, as in `make test OPTIONS=--rounding=1`.
OPTIONS ?=
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(OPTIONS)

# The matrices are small: more BLAS threads only get in the way of each other.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test test-slow test-all lint docs bench

demo: $(VENV)/.demo
	$(BIN)/python examples/l1_regression.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

test-all: $(VENV)/.test
	$(PYTEST)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "The manual is at build/docs/index.html"

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/compare.py
	$(BIN)/python benchmarks/picture.py
	$(BIN)/python benchmarks/large.py
	$(BIN)/python benchmarks/large_duals.py
	$(BIN)/python benchmarks/field.py
	$(BIN)/python benchmarks/nonconvex.py
	$(BIN)/python benchmarks/backends.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/sums.py
	$(BIN)/python benchmarks/lasso.py
	$(BIN)/python benchmarks/terms.py
	$(BIN)/python benchmarks/without_factors.py
	$(BIN)/python benchmarks/eigenvalues.py
	$(BIN)/python benchmarks/decomposition.py
	$(BIN)/python benchmarks/inexact.py
	$(BIN)/python benchmarks/stochastic.py
	$(BIN)/python benchmarks/least_squares.py
	$(BIN)/python benchmarks/banded.py
	$(BIN)/python benchmarks/hock_schittkowski.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each installed extra.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
