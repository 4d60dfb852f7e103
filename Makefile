PYTHON ?= python3
NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
# Freed arrays stay with the process, since fetching their pages again is slow on a virtual machine.
KEEP_MEMORY := MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=268435456
PYTEST := $(KEEP_MEMORY) $(BIN)/pytest --numprocesses 2 --dist loadgroup

.PHONY: install install-dev study test test-slow test-cluster test-long test-thorough test-gpu lint bench

install: .venv/installed
install-dev: .venv/installed-dev

# The environment is made afresh unless a usable Python finished making it.
.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c '$(NEW_ENOUGH)' || { echo "fbr-dgm needs Python 3.11 or later, and $(PYTHON) is \
	$$($(PYTHON) --version 2>&1 || echo missing); try: make PYTHON=python3.11" >&2; exit 2; }
	@test -e $@ && $(BIN)/python -c '$(NEW_ENOUGH)' || $(PYTHON) -m venv --clear .venv
	$(PIP) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(PIP) --editable '.[dev]'
	touch $@

study: install
	$(BIN)/python study/run.py --search fbr_weights

test: install-dev
	$(PYTEST)

test-slow: install-dev
	$(PYTEST) -m slow

test-cluster: install-dev
	$(BIN)/pytest -m cluster

# Both together, so that neither leaves a core idle, but for what would take CI past its hour.
test-long: install-dev
	$(PYTEST) -m '(slow or cluster) and not thorough'

test-thorough: install-dev
	$(PYTEST) -m thorough

# On a card if there is one, and else on a stand-in. Only test_study.py needs Ray and MLflow.
test-gpu: install-dev
	$(BIN)/pytest -m '' tests/gpu/test_training.py
	$(BIN)/python -m benchmarks.gpu
	$(BIN)/pytest -m '' tests/gpu/test_study.py

lint: install-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install-dev
	$(BIN)/python -m benchmarks
