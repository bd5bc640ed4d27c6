PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# A new folder each time, so that a second demo leaves the first alone.
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test lint

demo: .venv/train-installed
	$(BIN)/mfgym train SpaceHeaters --out $(DEMO)
	$(BIN)/mfgym plot SpaceHeaters --policy $(DEMO) --out $(DEMO)/trajectories.png

test: .venv/dev-installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
