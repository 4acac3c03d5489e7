PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: atlas test test-slow lint docs benchmarks notebooks test-lowest

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

# s3fs fixes botocore's version. Told to match it, pip need not try every release of moto's boto3.
$(VENV)/.tools: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/pip install --quiet --editable '.[s3-server]' \
		$$($(BIN)/python -c "from botocore import __version__ as v; print(f'boto3=={v} botocore=={v}')")
	touch $@

atlas: $(VENV)/.installed
	$(BIN)/jaxpop atlas two_age r=2:60:1000 v=0.01:0.6:1000 b=0.2 --curves --curve-period 7 -o atlas.zarr

test: $(VENV)/.tools
	$(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.tools
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# The same tests, with the oldest release of each dependency that pyproject.toml allows.
test-lowest: $(VENV)/.tools
	$(BIN)/pip install --quiet uv
	mkdir -p build
	$(BIN)/uv pip compile --quiet --python $(BIN)/python --resolution lowest-direct \
		--extra cluster --extra explore --extra s3 pyproject.toml > build/lowest.txt
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest -c build/lowest.txt -e '.[dev,s3-server]'
	build/lowest/bin/pytest -q -n 2 --dist loadfile
	build/lowest/bin/pytest -q -n 2 --dist worksteal -m slow

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32

docs: $(VENV)/.tools
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[benchmarks]'
	$(BIN)/python -m benchmarks

notebooks: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[notebooks]'
	$(BIN)/python notebooks/render.py
