PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow test-floors lint docs bench bench-quick

run: $(VENV)/installed
	$(BIN)/python -m jaxcal run configs/m4.yaml

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -n 2

test-slow: $(VENV)/installed-dev
	$(BIN)/python -m pytest -n 2 -m slow

# The lowest version of each dependency that pyproject.toml allows.
test-floors: $(VENV)/installed-dev
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-floors
	$(BIN)/uv pip install --quiet --python .venv-floors --compile-bytecode --resolution lowest-direct --only-binary :all: -r pyproject.toml --extra dask --extra fmu
	$(BIN)/uv pip freeze --quiet --python .venv-floors --exclude-editable > .venv-floors/floors.txt
	$(BIN)/uv pip install --quiet --python .venv-floors -c .venv-floors/floors.txt -e . arviz hypothesis pytest pytest-xdist
	.venv-floors/bin/python -m pytest -n 2

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed
	$(BIN)/python -m pip install --quiet -e ".[bench,dev]"
	$(BIN)/python -m benchmarks

# Shows that the benchmarks still run. Its figures mean nothing.
bench-quick: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks speed --quick --output results/bench-quick

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/installed
