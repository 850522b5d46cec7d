# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

PYTEST := pytest -n 2 --dist loadgroup

.PHONY: demo test test-slow test-all lowest lint optima references speed calibration notebooks docs printing

demo: $(VENV)/.has-base
	$(BIN)/regimejax demo

test: $(VENV)/.has-dev
	$(BIN)/$(PYTEST) -m "not slow and not users_flags"
	REGIMEJAX_TEST_FLAGS=users $(BIN)/$(PYTEST) -m "not slow and users_flags"

test-slow: test
	$(BIN)/$(PYTEST) -m "slow and not exhaustive and not users_flags"
	REGIMEJAX_TEST_FLAGS=users $(BIN)/$(PYTEST) -m "slow and users_flags"

test-all: test-slow
	$(BIN)/$(PYTEST) -m exhaustive

lowest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/lowest
	$(BIN)/uv pip install --quiet --python $(VENV)/lowest --resolution lowest-direct --editable ".[dev]"
	$(VENV)/lowest/bin/$(PYTEST)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

optima: $(VENV)/.has-dev
	$(BIN)/python -m benchmarks.optima

references: $(VENV)/.has-dev
	$(BIN)/python -m benchmarks.references

speed: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks.speed

calibration: $(VENV)/.has-dev
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.calibration_of_tests
	$(BIN)/python -m benchmarks.small_samples

notebooks: $(VENV)/.has-notebooks
	TQDM_DISABLE=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

docs: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build

printing: $(VENV)/.has-dev
	$(BIN)/python -m benchmarks.printing

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.PRECIOUS: $(VENV)/.has-%
