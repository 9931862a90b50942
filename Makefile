# Every target sets up what it needs, from plain python3 (3.11 or newer).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The workers fill the cores already, and idle BLAS threads spin.
export OPENBLAS_NUM_THREADS ?= 1
# pip compiles nothing here, so Python must keep what it compiles, or each process does it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick test-slow coverage test-stack lint notebooks examples docs

demo: $(VENV)/.base
	$(BIN)/mmlr-bayes demo

PYTEST := $(BIN)/pytest -q -n 2 --dist loadgroup

# The tests whose outcome does not depend on which draws were made.
test quick: $(VENV)/.dev
	$(PYTEST)

# The statistical tests, and those that compile a model of their own.
test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

# Runs `make test`, and fails if it reaches under nine tenths of the lines outside the kernels.
coverage: $(VENV)/.dev
	$(PYTEST) --cov

# The tests, from both suites, that depend on the versions of PyMC, ArviZ or pandas.
STACK := bayes plots promises storage tables test_cache.py test_end_to_end.py test_package.py \
	results/test_arviz.py results/test_comparison.py results/test_levels.py results/test_trees.py
test-stack: $(VENV)/.dev
	$(PYTEST) -m "" $(STACK:%=tests/%)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs the notebooks, or those in NOTEBOOKS, and stores their outputs in place.
notebooks: $(VENV)/.docs
	$(BIN)/python scripts/run_notebooks.py $(NOTEBOOKS)

# Runs the examples of the README and the guide, and stores their outputs in place.
examples: $(VENV)/.base
	$(BIN)/python scripts/run_examples.py README.md docs/*.md

docs: $(VENV)/.docs
	rm -rf build/site-source
	mkdir -p build
	cp -r docs build/site-source
	cp -r notebooks build/site-source/notebooks
	$(BIN)/python scripts/run_examples.py build/site-source/*.md
	$(BIN)/sphinx-build -q -W --keep-going build/site-source build/site
	@echo "Open build/site/index.html"

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@ $(VENV)/.base
