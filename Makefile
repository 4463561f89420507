PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PACKAGES := cli codec formats service validation
# One more than the cores, since the daemons' tests spend much of their time waiting.
TESTS ?= --numprocesses $$(($$(getconf _NPROCESSORS_ONLN) + 1)) --maxprocesses 5 --dist worksteal

.PHONY: demo compiled test pipelines oldest lint docs image

demo: .venv/base
	$(BIN)/todpack demo

# So that the tests' many processes all find the modules and the kernels cached.
compiled: .venv/base
	$(BIN)/python -m compileall -q $(PACKAGES) tests/support
	$(BIN)/python -c "from todpack import codec; codec.warm_up()"

# The tests fill the cores already, and the idle threads of BLAS would spin on them.
test pipelines oldest: export OPENBLAS_NUM_THREADS = 1

# tests/conftest.py ends the run with what was skipped, and why.
test: .venv/all compiled
	$(BIN)/python -m pytest $(TESTS)

# Restored files in sotodlib and TOAST, and G3 files with so3g. spt3g's own are part of `test`.
# The tests would skip without these libraries, so their absence fails first.
pipelines: build/pipelines/installed
	build/pipelines/bin/python -c "import so3g, sotodlib, toast"
	build/pipelines/bin/python -m pytest tests/pipelines

# The same tests, with each dependency at the floor that pyproject.toml gives it.
# Another numba would overwrite the cached kernels, so it gets a cache of its own.
oldest: export NUMBA_CACHE_DIR = $(CURDIR)/build/oldest/kernels
oldest: build/oldest/installed
	build/oldest/bin/python -c "from todpack import codec; codec.warm_up()"
	build/oldest/bin/python -m pytest $(TESTS)

# The packages are top-level folders, so mypy is shown them through a link named todpack.
lint: .venv/all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/types && ln -sfn ../.. build/types/todpack
	cd build/types && ../../$(BIN)/mypy --config-file ../../pyproject.toml $(PACKAGES:%=-p todpack.%)

# docs/api.md is made from the public docstrings.
docs: .venv/all
	$(BIN)/python docs/generate_api.py

# Builds the image without a Docker engine, and runs both daemons from it. It needs root.
image: .venv/all
	$(BIN)/python docker/check_image.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"todpack needs Python 3.11 or later: name one, as in make demo PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/all: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) "pip>=25.1"
	$(INSTALL) --editable ".[all]" --group dev
	touch .venv/base $@

build/pipelines/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet "pip>=25.1"
	$(@D)/bin/python -m pip install --quiet --no-compile --constraint constraints.txt --editable . --group pipelines
	touch $@

# What the dependencies need in turn is the newest that they allow, as a user would get it.
build/oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	grep -oE '"[][a-z0-9-]+>=[0-9.]+' $< | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(@D)/floors.txt
	$(@D)/bin/python -m pip install --quiet "pip>=25.1"
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/floors.txt --editable ".[all]" --group dev
	touch $@
