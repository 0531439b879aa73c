# Every target builds the environment it needs. For a GPU: make test JAX='jax[cuda13]'.
PYTHON ?= python3
VENV ?= .venv
JAX ?= jax
BIN := $(VENV)/bin
# Test workers share a GPU, so none may claim all its memory.
PYTEST := XLA_PYTHON_CLIENT_PREALLOCATE=false $(BIN)/python -m pytest -q -n 2 --dist worksteal
EIGHT_DEVICES := JAX_PLATFORMS=cpu JAX_NUM_CPU_DEVICES=8

.PHONY: demo test test-slow mutants lint docs bench figures gpu-compile install-check

demo: $(VENV)/with-plot
	$(BIN)/python examples/tour.py

test-slow: ONLY := -m slow $(if $(SHARE),--share $(SHARE))
test test-slow: $(VENV)/with-test
	$(PYTEST) $(ONLY) --ignore tests/devices
	$(EIGHT_DEVICES) $(PYTEST) $(ONLY) tests/devices

mutants: $(VENV)/with-test
	$(BIN)/python tools/mutants.py $(ARGS)

lint: $(VENV)/with-lint $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks $(ARGS)

docs: $(VENV)/with-docs
	$(BIN)/mkdocs build --strict

figures: $(VENV)/with-bench
	mkdir -p out
	$(MAKE) --silent gpu-compile > out/gpu.md
	$(BIN)/python -m benchmarks.page
	$(BIN)/python tools/exactness.py
	$(BIN)/python tools/stats_errors.py --every 5 --write

gpu-compile:
	$(MAKE) .venv-cuda/with-plot VENV=.venv-cuda JAX='jax[cuda13]'
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m benchmarks.gpu_compile

install-check:
	PYTHON=$(PYTHON) bash tools/install_check.sh

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxsim needs Python 3.11 or later: pass PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet '$(JAX)' --editable '.[$*]'
	touch $@
