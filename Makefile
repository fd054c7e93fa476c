# Each target sets up what it needs in a virtual environment. Python 3.11 or later is required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
WORKERS ?= 2

.PHONY: check demo test test-quick test-slow lint notebooks docs device-report gpu-counts dist bench-env clean

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: $(VENV)/.demo
	$(BIN)/python -m benchmarks.demo

# Lint runs beside the tests' start-up, and either one failing fails the target.
check: $(VENV)/.dev
	$(MAKE) --no-print-directory -j2 lint test-quick

test-quick: $(VENV)/.dev
	$(BIN)/pytest -q -n $(WORKERS) -m quick

test: $(VENV)/.test
	$(BIN)/pytest -q -n $(WORKERS) --dist loadfile

test-slow: $(VENV)/.test
	$(BIN)/pytest -q -n $(WORKERS) --dist loadfile -m slow
	VBDR_TEST_OPTIMISED=1 $(BIN)/pytest -q -n $(WORKERS) -m optimised

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(patsubst notebooks/%.py,build/notebooks/%.ipynb,$(wildcard notebooks/*.py))

build/notebooks/%.ipynb: notebooks/%.py $(shell find vbdr -name '*.py') $(VENV)/.dev
	mkdir -p $(@D)
	PATH="$(BIN):$$PATH" $(BIN)/jupytext --quiet --to ipynb --set-kernel python3 --execute --output $@ - --from py:percent < $<

# A warning, such as a broken link, is an error. `make test-slow` runs the pages' examples.
docs: notebooks
	$(BIN)/python docs/gather.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs build/manual build/site

# It installs nothing, so that it runs offline: in the environment if there is one, or else without.
device-report:
	PATH="$(BIN):$$PATH" $(PYTHON) -m benchmarks.device.run $(ARGS)

# The plugin compiles for a GPU that is not there. JAX 0.12 needs PYTHON to be 3.12 or later.
gpu-counts:
	$(PYTHON) -m venv build/cuda
	build/cuda/bin/pip install --quiet --editable . jax==0.12.1 jax-cuda13-plugin==0.12.1 jax-cuda13-pjrt==0.12.1
	build/cuda/bin/python -m benchmarks.device.gpu_counts

dist: $(VENV)/.dev
	$(BIN)/python -m build

bench-env: $(VENV)/.bench

clean:
	rm -rf $(VENV) build dist
