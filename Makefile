# Each target makes the virtual environment that it needs. Choose the interpreter with
# `make test PYTHON=python3.13`.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin
PYTEST_IN_VENV := bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal --durations 10 --need-all
PYTEST := $(VENV)/$(PYTEST_IN_VENV)
CUDA_IF_ANY := $(if $(shell nvidia-smi -L 2>/dev/null | grep '^GPU'),$(VENV)/has-cuda)

.PHONY: demo test test-slow test-lowest test-upgrades environment lint docs paper experiments results bench gpu-audit gpu-check gpu-check-small notebooks test-notebooks test-gpu-counts clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-package
	$(BIN)/python -m experiments.demo

environment: $(VENV)/has-test

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

test-lowest: .venv-lowest/has-test
	.venv-lowest/$(PYTEST_IN_VENV) -m lowest -W ignore::DeprecationWarning

# JAX announces its next changes by flags. A version that lacks one ignores it.
test-upgrades: $(VENV)/has-test
	JAX_SCAN3=1 JAX_CUSTOM_JVP3=1 JAX_CUSTOM_VJP3=1 JAX_REMAT3=1 $(PYTEST) -m lowest

test-notebooks: $(VENV)/has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" python notebooks/execute.py

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	rm -rf docs/generated out/site out/doctrees
	$(BIN)/sphinx-build -q --fail-on-warning -c docs -d out/doctrees . out/site
	@echo "Open out/site/index.html in a browser."

paper: $(VENV)/has-package
	$(BIN)/python -m experiments.paper

experiments: $(VENV)/has-package
	$(BIN)/python -m experiments.calibration
	$(BIN)/python -m experiments.random_systems
	$(BIN)/python -m experiments.design
	$(BIN)/python -m experiments.tangent
	$(BIN)/python -m experiments.refining

# This renews the output that is kept beside each experiment, which the site includes.
results: $(VENV)/has-bench .venv-audit/has-audit
	for name in paper calibration refining design tangent; do \
		$(BIN)/python -m experiments.$$name --out experiments/$$name > experiments/$$name/results.md || exit; \
	done
	$(BIN)/python -m experiments.random_systems --seed 2701 > experiments/random_systems/results.md
	.venv-audit/bin/python -m experiments.gpu_audit > experiments/gpu_audit/results.md
	$(BIN)/python -m experiments.benchmarks > experiments/benchmarks/results.md
	$(BIN)/python -m experiments.benchmarks.figure

bench: $(VENV)/has-bench $(CUDA_IF_ANY)
	$(BIN)/python -m experiments.benchmarks $(ONLY) $(if $(AGAINST),--against "$(AGAINST)")

gpu-check: $(VENV)/has-package $(CUDA_IF_ANY)
	$(BIN)/python -m experiments.gpu_check $(ONLY)

gpu-check-small: $(VENV)/has-package
	$(BIN)/python -m experiments.gpu_check --small $(ONLY)

gpu-audit: .venv-audit/has-audit
	.venv-audit/bin/python -m experiments.gpu_audit $(ONLY)

test-gpu-counts: .venv-audit/has-audit
	.venv-audit/bin/python -m experiments.gpu_audit --quick

notebooks: $(VENV)/has-notebooks
	$(BIN)/jupyter notebook notebooks

clean:
	rm -rf .venv-* out docs/generated

# Every dependency at exactly the lower bound that pyproject.toml gives it.
.venv-lowest/has-test: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) -c 'import tomllib; print(*tomllib.load(open("$<", "rb"))["project"]["dependencies"], sep="\n")' \
		| sed 's/>=/==/' > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install -q -c .venv-lowest/pins.txt -e '.[test]'
	touch $@

# Apart from the others, since with CUDA's plugin JAX looks for a GPU at every start.
.venv-audit/has-audit: pyproject.toml
	$$(bash .ci/newest-python $(PYTHON)) -m venv --clear .venv-audit
	.venv-audit/bin/python -m pip install -q -e '.[audit]'
	touch $@

$(VENV)/has-package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/has-%: $(VENV)/has-package
	$(BIN)/python -m pip install -q --prefer-binary -e '.[$*]'
	touch $@
