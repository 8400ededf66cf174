PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A worker for each core, so threads of BLAS would only spin against the other workers.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo tables test test-quick lint docs bench bench-kernels bench-asv

demo: $(VENV)/.has-core
	$(BIN)/python examples/demo.py

tables: $(VENV)/.has-simulation
	$(BIN)/python -m ebgmm_fast.simulation $(ARGS)

test: $(VENV)/.has-test
	$(PYTEST) $(ARGS)

test-quick: $(VENV)/.has-test
	$(PYTEST) --ignore tests/end_to_end -m "not slow" $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site
	cp site/README.html site/index.html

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
