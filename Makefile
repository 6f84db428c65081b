# Each target sets up what it needs in the virtual environment $(VENV).
VENV ?= .venv
PYTHON ?= python3

# Python compiles and keeps only the modules that are used. Many tests start a process that needs them again.
unexport PYTHONDONTWRITEBYTECODE

BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
CYTHON := $(wildcard cfimp/*.pyx cfimp/kernel/*.pyx cfimp/kernel/*.pxd)
BUILD_INPUTS := pyproject.toml setup.py $(CYTHON) $(wildcard cfimp/kernel/*.h)
DEVELOPMENT := $(VENV)/installed-test,lint,docs

.PHONY: demo docs install test quick lint

demo:
	@$(PYTHON) .ci/check_machine.py $(if $(wildcard $(VENV)/installed-demo),--built)
	@$(MAKE) --no-print-directory $(VENV)/installed-demo
	$(BIN)/cfimp demo --out cfimp-demo

install: $(DEVELOPMENT)

# The test processes fill the cores, so the linear algebra in each gets one thread.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --dist worksteal

test: $(DEVELOPMENT)
	$(PYTEST)

quick: $(DEVELOPMENT)
	$(PYTEST) -m "not slow"

lint: $(DEVELOPMENT)
	$(BIN)/ruff check .
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/cython-lint $(CYTHON)
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(DEVELOPMENT)
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site
	@echo "Open build/site/index.html"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: $(BUILD_INPUTS) | $(BIN)/python
	@echo "Installing cfimp[$*] into $(VENV) and compiling the forest engine"
	$(PIP) --editable ".[$*]"
	@touch $@
