PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint requirements.lock
# Many tests wait on a process or a socket, so three at a time keep two cores busy.
PYTEST := $(BIN)/pytest -n 3 $(TESTS)

# Hundreds of tests start the command, and each would otherwise compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-long lint bench docs install kernels lock

demo: install
	$(BIN)/glitch-monitor demo

test: $(VENV)/.dev kernels
	$(PYTEST) -m 'not slow and not long'

test-slow: $(VENV)/.dev kernels
	$(PYTEST) -m 'slow and not long'

test-long: $(VENV)/.dev kernels
	$(BIN)/pytest -m long -s $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev kernels
	$(BIN)/python -m benchmarks

docs: $(VENV)/.installed
	$(BIN)/python -m monitor.settings.reference > docs/settings.md

install: $(VENV)/.installed kernels

$(VENV)/.installed: pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	@echo "Installing into $(VENV); the first time takes a minute or two."
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(PIP) --editable '.[dev,dask,kafka,multinest,pint]'
	touch $@

# Compiles them if they have changed, so that parallel tests do not each do it.
kernels: $(VENV)/.installed
	@echo "Checking the kernels; compiling them all takes a minute or two."
	@$(BIN)/python -c 'from monitor.daemon import warm_up as w; w.warm_up(); w.warm_up_network()'

# Needs uv. Keeps the versions that are already locked; delete the file to take the newest.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-annotate \
		--custom-compile-command 'make lock' pyproject.toml --output-file requirements.lock
