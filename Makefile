PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo tables test lint bench bench-kernels bench-asv

demo: $(VENV)/.has-core
	$(BIN)/python examples/demo.py

tables: $(VENV)/.has-simulation
	$(BIN)/python -m ebgmm_fast.simulation $(ARGS)

test: $(VENV)/.has-test
	$(BIN)/python -m pytest

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.compare $(ARGS)

bench-kernels: $(VENV)/.has-bench
	$(BIN)/python -m pytest benchmarks/test_kernels.py $(ARGS)

bench-asv: $(VENV)/.has-bench
	$(BIN)/asv run --show-stderr $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each stamp records that the package is installed with one extra.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
