PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint test-system test-image descriptor constraints

demo: $(VENV)/.app
	$(BIN)/bids-qsm-tools demo demo

# Two processes of one thread are much quicker than one of two.
test: $(VENV)/.dev
	OMP_NUM_THREADS=1 THP_MEM_ALLOC_ENABLE=1 $(BIN)/pytest --numprocesses 2 --dist worksteal $(PYTEST_OPTIONS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Fresh installs, and a one-node Slurm where slurmctld and slurmd are installed. After test-image,
# that also runs jobs in its Apptainer image.
test-system: $(VENV)/.dev
	$(BIN)/pytest -m system

# Builds both CPU images and runs both analysis levels in each. The script says what it needs.
test-image: $(VENV)/.app
	PATH="$(abspath $(BIN)):$$PATH" bash containers/test_image.sh

descriptor: $(VENV)/.dev
	$(BIN)/python containers/describe.py > containers/boutiques.json
	$(BIN)/bosh validate containers/boutiques.json

constraints: $(VENV)/.dev
	{ head -n 1 constraints.txt; $(BIN)/python -m pip freeze --exclude-editable \
		| sed 's/+cpu$$//' | grep -Eiv '^(nvidia|cuda|triton)'; } > constraints.new
	mv constraints.new constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.app: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $(VENV)/.app $@
