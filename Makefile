PYTHON ?= python3
NEWEST_PYTHON ?= python3.14
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt
# `make demo TORCH=cpu` takes PyTorch's CPU build, from this index.
CPU_INDEX ?= https://download.pytorch.org/whl/cpu
PACKAGES := import sysconfig; print(sysconfig.get_path("purelib"))
# A new folder each time, so that a second demo leaves the first alone.
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

ifeq ($(TORCH),cpu)
install_torch = $(1) -m pip install --constraint $(2) --index-url $(CPU_INDEX) torch
else ifeq ($(TORCH),)
install_torch = @echo "Installing PyTorch. On Linux it brings 2.7 GB of CUDA libraries, which mfgym \
	does not need: for the CPU build, press Ctrl-C and add TORCH=cpu to your make command."
else
$(error TORCH: expected cpu or nothing, got $(TORCH))
endif

.PHONY: demo quick test test-benchmarl test-no-fork test-newest test-lowest lint

demo: .venv/train-installed
	$(BIN)/mfgym train SpaceHeaters --out $(DEMO)
	$(BIN)/mfgym plot SpaceHeaters --policy $(DEMO) --out $(DEMO)/trajectories.png

quick: lint .venv/marl-eval-installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --quiet -m "not slow"

test: .venv/marl-eval-installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile

test-benchmarl: .venv/benchmarl/installed
	OMP_NUM_THREADS=1 .venv/benchmarl/bin/python -m pytest \
		tests/integrations/test_torchrl.py tests/integrations/test_benchmarl.py

# Runs start as they do on macOS and Windows.
test-no-fork: .venv/dev-installed
	OMP_NUM_THREADS=1 MFGYM_NO_FORK=1 $(BIN)/python -m pytest --numprocesses 2 tests/benchmark

test-newest: .venv/newest/installed
	OMP_NUM_THREADS=1 .venv/newest/bin/python -m pytest --numprocesses 2 --dist loadfile --core

test-lowest: .venv/lowest/installed
	OMP_NUM_THREADS=1 .venv/lowest/bin/python -m pytest --numprocesses 2

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

# A second environment that borrows the first one's packages, so that torch is installed once.
.venv/benchmarl/installed: constraints-benchmarl.txt .venv/dev-installed
	$(PYTHON) -m venv .venv/benchmarl
	echo "import site; site.addsitedir('$$($(BIN)/python -c '$(PACKAGES)')')" \
		> "$$(.venv/benchmarl/bin/python -c '$(PACKAGES)')/borrowed.pth"
	.venv/benchmarl/bin/python -m pip install --constraint constraints-benchmarl.txt benchmarl
	touch $@

# The core alone, on the newest Python.
.venv/newest/installed: pyproject.toml constraints.txt
	$(NEWEST_PYTHON) -m venv --clear .venv/newest
	.venv/newest/bin/python -m pip install --constraint constraints.txt --editable ".[test-core]"
	touch $@

# The oldest versions that pyproject.toml allows, in an environment of their own.
.venv/lowest/installed: pyproject.toml constraints-lowest.txt
	$(PYTHON) -m venv --clear .venv/lowest
	$(call install_torch,.venv/lowest/bin/python,constraints-lowest.txt)
	.venv/lowest/bin/python -m pip install --constraint constraints-lowest.txt --editable ".[test]"
	.venv/lowest/bin/python -m pip install --constraint constraints.txt --no-deps id-marl-eval
	touch $@

# These pin an old pandas and arch, and bring a cloud logger. The dev extra has what the tests need.
.venv/marl-eval-installed: .venv/dev-installed
	$(INSTALL) --no-deps id-marl-eval rliable
	touch $@

.venv/%-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(call install_torch,$(BIN)/python,constraints.txt)
	$(INSTALL) --editable ".[$*]"
	touch $@
