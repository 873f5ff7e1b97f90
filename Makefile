PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv/oldest
INSTALLED := .venv/installed

.PHONY: demo lint test test-oldest format wheel-check setup

demo: setup
	$(BIN)/python examples/static_seismic.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# One thread for each pytest worker: the tests' problems are too small to gain from more.
test: lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 $(OPTIONS)

# In an environment of its own, which takes several GB: PyPI's old torch comes with CUDA.
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --quiet --constraint constraints-oldest.txt --editable ".[test]"
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest -n auto --maxprocesses 4

format: setup
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

wheel-check: setup
	$(BIN)/python .ci/check_install.py

setup: $(INSTALLED)

$(INSTALLED): setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[test,dev]"
	touch $@
