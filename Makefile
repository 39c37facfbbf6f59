PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
LOWEST ?= .venv/lowest
# Two more workers than cores fill them while others wait for a server or the clock.
WORKERS ?= 4

UV_PIP := $(BIN)/uv pip --quiet --system-certs
LINT := $(BIN)/ruff check . && $(BIN)/ruff format --check . && $(BIN)/mypy && $(BIN)/lint-imports --no-logo
# The workers fill the cores already, so more threads for linear algebra only slow them.
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
PYTEST_ARGS = -n $(WORKERS) $(TESTS)
# The tests read the views with the oldest DuckDB that the manual promises, too.
OLDEST_DUCKDB := "duckdb==1.5.*"

.PHONY: install demo test test-lowest lint bench pins clean

install: $(READY)  ## create .venv with the pinned versions

$(READY): pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rvcast needs Python 3.11 or newer: run make PYTHON=/path/to/python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	test -x $(BIN)/uv || $(BIN)/python -m pip install --quiet uv
	$(UV_PIP) install --compile-bytecode --python $(BIN)/python -r requirements.txt -e .
	$(UV_PIP) install --python $(BIN)/python --target .venv/oldest-duckdb $(OLDEST_DUCKDB)
	touch $@

demo: $(READY)  ## simulate a market and forecast one day of it
	$(BIN)/rvcast demo --workspace data/demo

lint: $(READY)  ## check style, types and imports
	$(LINT)

# Lint runs beside the tests, in the time that they spend waiting. Its report comes after theirs.
test: $(READY)  ## lint and test; TESTS=path runs some, WORKERS=n sets the processes
	@report=$$(mktemp); trap 'rm -f "$$report"' EXIT; \
	nice sh -c '$(LINT)' >"$$report" 2>&1 & lint=$$!; \
	$(ONE_THREAD) $(BIN)/pytest $(PYTEST_ARGS); tests=$$?; \
	wait $$lint; linted=$$?; cat "$$report"; \
	test $$tests -eq 0 && test $$linted -eq 0

test-lowest: $(READY)  ## test with the lowest version allowed of each direct dependency
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(UV_PIP) compile --python $(LOWEST) --resolution lowest-direct --extra databento --extra ib --extra yahoo --extra dask --no-header --no-annotate pyproject.toml -o $(LOWEST)/lowest.txt
	$(UV_PIP) install --python $(LOWEST) --compile-bytecode -r $(LOWEST)/lowest.txt -e ".[dev]"
	$(UV_PIP) install --python $(LOWEST) --target $(LOWEST)/oldest-duckdb $(OLDEST_DUCKDB)
	$(ONE_THREAD) $(LOWEST)/bin/pytest $(PYTEST_ARGS)

bench: $(READY)  ## measure speed; BENCH=name runs one benchmark
	$(BIN)/python -m benchmarks $(BENCH)

pins:  ## pin the versions that pyproject.toml allows
	$(UV_PIP) compile --universal --python-version 3.11 --all-extras --no-header --no-annotate pyproject.toml -o requirements.txt

clean:
	rm -rf .venv data/demo .mypy_cache .ruff_cache .pytest_cache .hypothesis .import_linter_cache
