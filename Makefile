PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The current PyMC and JAX need Python 3.12 or later.
PEERS_PYTHON ?= python3.12

.PHONY: demo test test-long lint peers benchmark

demo: $(VENV)/.installed
	$(BIN)/ppl run models/coal.ppl models/coal.csv --seed 1

test: $(VENV)/.dev
	$(BIN)/pytest -n auto

test-long: $(VENV)/.dev
	$(BIN)/pytest -n auto -m long

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(if $(DATA),$(VENV)/.dev peers)
	$(if $(DATA),,$(error give DATA=posteriordb/posterior_database/data/data))
	$(BIN)/python -m benchmarks "$(DATA)"

peers: .peers/numpyro/.installed .peers/pymc/.installed .peers/particles/.installed

.peers/%/.installed:
	$(PEERS_PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet $* $(if $(filter pymc,$*),nutpie)
	touch $@

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
