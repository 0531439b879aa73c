# Every target builds the environment it needs. For a GPU: make test JAX='jax[cuda13]'.
PYTHON ?= python3
VENV ?= .venv
JAX ?= jax
# The extra that the tests get. With WITH=pytest they skip whatever needs an optional package.
WITH ?= test
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n logical --maxprocesses 4 --dist worksteal $(ARGS)
EIGHT_DEVICES := JAX_PLATFORMS=cpu JAX_NUM_CPU_DEVICES=8

.PHONY: demo test test-full test-slow test-as-gpu probes mutants lint docs bench figures
.PHONY: gpu-compile install-check

demo: $(VENV)/with-plot
	$(BIN)/python examples/tour.py

test: ONLY := -m quick
test-slow: ONLY := -m slow
test test-full test-slow: $(VENV)/with-$(WITH)
	$(PYTEST) $(ONLY) $(if $(SHARE),--share $(SHARE)) --ignore tests/devices
	$(EIGHT_DEVICES) $(PYTEST) $(ONLY) $(if $(SHARE),--share $(SHARE)) tests/devices || [ $$? = 5 ]

test-as-gpu: $(VENV)/with-$(WITH)
	JAX_PLATFORMS=cpu $(PYTEST) --as-gpu tests/project/test_golden.py

probes: $(VENV)/with-$(WITH)
	$(BIN)/python tools/check_workarounds.py --no-clock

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
	$(MAKE) .venv-cuda/with-pytest VENV=.venv-cuda JAX='jax[cuda13]'
	JAX_PLATFORMS=cpu .venv-cuda/bin/python -m benchmarks.accelerator.guard \
		$(if $(SHARE),--share $(SHARE)) $(ARGS)

install-check:
	PYTHON=$(PYTHON) bash tools/install_check.sh

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxsim needs Python 3.11 or later: pass PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

# gymnax pins an older JAX, so the tests get it without its dependencies.
$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile '$(JAX)' --editable '.[$*]'
	$(if $(filter test,$*),$(BIN)/python -m pip install --quiet --no-compile --no-deps gymnax)
	touch $@
