PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint docs bench soak

setup: .venv/installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# The package alone, which is all that the demo needs. Compiling every Python file of the libraries would
# take longer than installing them, and the demo imports only a few.
.venv/installed-package: pyproject.toml | $(BIN)/pip
	@echo "Installing ptrstream and its libraries into .venv. This takes about half a minute."
	$(BIN)/python -m pip install --no-compile --editable .
	touch $@

# The package with all extras and the developers' tools. compileall also covers what the rule above left
# uncompiled. Like pip, it passes over files that do not compile.
.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --no-compile --editable ".[dev]"
	$(BIN)/python -W ignore -m compileall -qq -j 0 .venv/lib || true
	touch $@ .venv/installed-package

# On a terminal it runs until Ctrl-C.
demo: .venv/installed-package
	@if [ -t 1 ]; then $(BIN)/ptrstream demo; else $(BIN)/ptrstream demo --seconds 30; fi

test: setup
	$(BIN)/python -m pytest -n 2

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/python docs/make_config_reference.py
	$(BIN)/python docs/make_plots.py

# Each fails if it misses a limit. `make -i bench` goes on to the rest.
bench: setup
	$(BIN)/python -m tests.benchmarks.process_speed
	$(BIN)/python -m tests.benchmarks.peer
	$(BIN)/python -m tests.benchmarks.scaling
	$(BIN)/python -m tests.benchmarks.live_latency
	$(BIN)/python -m tests.benchmarks.live_latency --source files
	$(BIN)/python -m tests.benchmarks.live_latency --top-rate --seconds 30
	$(BIN)/python -m tests.benchmarks.backlog_latency
	$(BIN)/python -m tests.benchmarks.watch_cost
	$(BIN)/python -m tests.benchmarks.alarm_latency
	$(BIN)/python -m tests.benchmarks.history_speed
	$(BIN)/python -m tests.benchmarks.honesty --seeds 1000-1099 --no-cache
	$(BIN)/python -m tests.benchmarks.honesty.neighbour
	$(BIN)/python -m tests.benchmarks.honesty.scatter
	$(BIN)/python -m tests.benchmarks.plume_day
	$(BIN)/python -m tests.benchmarks.survey_campaign
	$(BIN)/python -m tests.benchmarks.survey_orbitrap
	$(BIN)/python -m tests.benchmarks.survey_confidence
	$(BIN)/python -m tests.benchmarks.finalize_day
	$(BIN)/python -m tests.benchmarks.export_memory 10000
	$(BIN)/python -m tests.benchmarks.calibrated_day
	$(BIN)/python -m tests.benchmarks.left_out

soak: setup
	$(BIN)/python -m tests.soak.run
