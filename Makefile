# Each target makes the virtual environment that it needs. Choose the interpreter with
# `make test PYTHON=python3.13`.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin

.PHONY: demo test lint bench clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-package
	$(BIN)/python -m experiments.demo

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m experiments.benchmarks $(ONLY)

clean:
	rm -rf .venv-* out

$(VENV)/has-package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/has-%: $(VENV)/has-package
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
