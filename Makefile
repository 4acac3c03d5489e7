PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: atlas test test-slow lint benchmarks notebooks

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

atlas: $(VENV)/.installed
	$(BIN)/jaxpop atlas two_age r=2:60:1000 v=0.01:0.6:1000 b=0.2 -o atlas.zarr

test: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 -m slow

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[benchmarks]'
	$(BIN)/python -m benchmarks

notebooks: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[notebooks]'
	mkdir -p build && cp notebooks/*.ipynb build
	$(BIN)/jupyter nbconvert --execute --inplace build/*.ipynb
