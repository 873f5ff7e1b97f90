PYTHON ?= python3
BIN := .venv/bin
# deepinv needs h5py, which has no wheel for Python 3.15.
ECOSYSTEM_PYTHON ?= python3.14
ECOSYSTEM ?= .venv/ecosystem
INSTALLED := .venv/installed

.PHONY: demo docs lint test test-ecosystem format wheel-check setup

demo: setup
	$(BIN)/python examples/demo.py

docs: setup
	OMP_NUM_THREADS=1 $(BIN)/sphinx-build -W --keep-going -q -E -d output/doctrees docs output/site

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# One thread for each pytest worker: the tests' problems are too small to gain from more.
test: lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(OPTIONS)

# In an environment of its own. The import fails where the tests would only be skipped.
test-ecosystem:
	$(ECOSYSTEM_PYTHON) -m venv --clear $(ECOSYSTEM)
	$(ECOSYSTEM)/bin/pip install --quiet --constraint constraints.txt --editable ".[test,ecosystem]" \
		--ignore-requires-python
	$(ECOSYSTEM)/bin/python -c "import deepinv, pyro, simpeg"
	OMP_NUM_THREADS=1 $(ECOSYSTEM)/bin/python -m pytest tests/test_outside_tools.py

format: setup
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

wheel-check: setup
	$(BIN)/python .ci/check_install.py

setup: $(INSTALLED)

$(INSTALLED): setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[test,dev,docs]"
	touch $@
