# Each target sets up .venv by itself. Pass options as in: make run ARGS="experiment=lorenz96"
PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench docs

run: .venv/base
	$(BIN)/torch-lenkf $(ARGS)

# One thread a worker: the tests are many and small.
test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist loadfile $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: .venv/bench
	$(BIN)/python -m benchmarks $(ARGS)

docs: .venv/dev
	$(BIN)/python docs/build_api.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/dev .venv/bench: .venv/%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
