# Needs Python 3.10+ and Java 17; test-loss and test-platforms also Maven and javac,
# test-stores npm, and test-browser Chromium.
# Each target sets up what else it lacks.
PYTHON ?= python3
BIN := .venv/bin
# Two processes, each with a Spark of its own. A file's tests stay together, since they share fixtures.
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile

.PHONY: setup demo lint docs test test-distributed test-browser test-manual test-loss test-slow test-stores test-platforms bench

setup: .venv/.ready

.venv/.ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e '.[dev]'
	$(BIN)/python tests/platforms/fetch_jar.py
	touch $@

demo: setup
	$(BIN)/choicerank demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The list of flags is written first, and a test fails if that was forgotten.
docs: setup
	$(BIN)/python -m scripts.flag_reference
	$(BIN)/mkdocs build

test: setup
	$(PYTEST)

test-distributed: setup
	$(PYTEST) -m distributed

test-browser: setup
	$(BIN)/pytest -q -m browser

test-manual: setup
	$(PYTEST) -m manual

test-slow: setup .venv-airflow/.ready .venv-oldest/.ready .venv-client-3.5/.ready .venv-client-only/.ready
	$(BIN)/pytest -q -m 'slow and not stores'

LAKEHOUSE := .venv-lakehouse/.ready .jars/delta/.ready .jars/iceberg/.ready

test-loss: setup $(LAKEHOUSE)
	$(PYTEST) -m 'stores and loss'
	.venv-lakehouse/bin/pytest -q -m loss tests/platforms/test_lakehouse.py

test-stores: setup $(LAKEHOUSE) .venv/.stores .venv-airflow/.ready .jars/s3/.ready .jars/hadoop/.ready .azurite/.ready
	$(BIN)/pytest -q -m 'stores and not loss'
	.venv-lakehouse/bin/pytest -q -m 'not loss' tests/platforms/test_lakehouse.py

# All that CI leaves out.
test-platforms: test-stores test-slow

bench: setup
	$(BIN)/python -m benchmarks.compare $(ARGS)

.jars/%/.ready: tests/platforms/jars.py
	$(PYTHON) $< $*
	touch $@

.venv/.stores: tests/platforms/stores.txt .venv/.ready
	$(BIN)/python -m pip install -q -r $<
	touch $@

.venv-lakehouse/.ready: tests/platforms/lakehouse.txt pyproject.toml
	$(PYTHON) -m venv .venv-lakehouse
	.venv-lakehouse/bin/python -m pip install -q -r $< -e .
	touch $@

# Airflow's Spark provider brings pyspark-client, which collides with pyspark. It needs Python 3.11+.
.venv-airflow/.ready: tests/platforms/airflow.txt
	$(PYTHON) -m venv .venv-airflow
	.venv-airflow/bin/python -m pip install -q -r $<
	touch $@

.venv-client-%/.ready: tests/platforms/client-%.txt pyproject.toml
	$(PYTHON) -m venv .venv-client-$*
	.venv-client-$*/bin/python -m pip install -q -r $<
	touch $@

# Azure's emulator. Its newest version needs Node.js 22.
.azurite/.ready:
	npm install --silent --prefix .azurite azurite@3.35.0
	touch $@

PYTHON310 ?= $(shell python3.10 -c 'import sys; print(sys.executable)' 2>/dev/null \
	|| PYENV_VERSION=3.10 pyenv which python3.10 2>/dev/null)

.venv-oldest/.ready: tests/platforms/oldest.txt pyproject.toml
	@test -n "$(PYTHON310)" || { echo "Install Python 3.10, or pass PYTHON310=<its path>"; exit 1; }
	$(PYTHON310) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install -q -r $< -e .
	.venv-oldest/bin/python tests/platforms/fetch_jar.py
	touch $@
