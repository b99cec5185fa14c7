PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SITE := build/docs

.PHONY: demo test test-slow test-cluster test-browser check docs

demo: $(VENV)/installed
	$(BIN)/popdesign run quickstart

test: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 3 --dist worksteal --ignore tests/clusters --ignore tests/browser -m "not slow"

test-slow: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m slow

# Under .ci/with-slurm or .ci/with-sge.
test-cluster: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest tests/clusters

# Needs chromium and chromedriver on the path.
test-browser: docs
	POPDESIGN_SITE=$(SITE) $(BIN)/python -m pytest tests/browser

# From scratch, because Sphinx does not repeat the warnings of a page that it has kept.
docs: $(VENV)/installed-docs
	rm -rf $(SITE)
	$(BIN)/python -m sphinx --quiet -W --keep-going --conf-dir docs/site docs $(SITE)
	@echo "Open $(SITE)/index.html"

check: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "popdesign needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(VENV)/installed-docs: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@
