# Every target sets up what it needs, from plain python3 (3.11 or newer).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-stack lint notebooks docs

demo: $(VENV)/.base
	$(BIN)/mmlr-bayes demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadgroup

# The tests that depend on the versions of PyMC, ArviZ or pandas.
STACK := caches checks distributions package plots posterior priors samplers storage surface tables
test-stack: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadgroup $(STACK:%=tests/test_%.py)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs the notebooks, and stores their outputs in place.
notebooks: $(VENV)/.docs
	$(BIN)/python scripts/run_notebooks.py

docs: $(VENV)/.docs
	rm -rf build/site-source
	mkdir -p build
	cp -r docs build/site-source
	cp -r notebooks build/site-source/notebooks
	$(BIN)/sphinx-build -q -W --keep-going build/site-source build/site
	@echo "Open build/site/index.html"

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.base
