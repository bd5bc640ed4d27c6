PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PACKAGES := import sysconfig; print(sysconfig.get_path("purelib"))
# A new folder each time, so that a second demo leaves the first alone.
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test test-benchmarl lint

demo: .venv/train-installed
	$(BIN)/mfgym train SpaceHeaters --out $(DEMO)
	$(BIN)/mfgym plot SpaceHeaters --policy $(DEMO) --out $(DEMO)/trajectories.png

test: .venv/marl-eval-installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2

test-benchmarl: .venv/benchmarl/installed
	OMP_NUM_THREADS=1 .venv/benchmarl/bin/python -m pytest --numprocesses 2 \
		tests/test_torchrl.py tests/test_benchmarl.py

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
	.venv/benchmarl/bin/python -m pip install --quiet --constraint constraints-benchmarl.txt benchmarl
	touch $@

# The tests use its reader alone. Its other parts pin an old pandas and need a cloud logger.
.venv/marl-eval-installed: .venv/dev-installed
	$(INSTALL) --no-deps id-marl-eval
	touch $@

.venv/%-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
