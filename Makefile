# Needs only Python 3.11 or later. Each target makes the environment first if it has to.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-opencl test-gromacs lint benchmark

demo: .venv/core
	cd examples/peptide && ../../$(BIN)/mdlc compile && ../../$(BIN)/mdl run --out "$$(mktemp -d out-XXXX)"

test: .venv/test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q

test-opencl: .venv/test
	MDL_TEST_DEVICE=opencl $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -q

test-gromacs: .venv/test
	$(BIN)/pytest -n auto --maxprocesses 4 -q -m gromacs

benchmark: .venv/benchmark
	$(BIN)/python -m benchmarks $(ARGS)

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
