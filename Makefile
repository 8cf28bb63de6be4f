PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo quick test oldest lint bench clean

install: .venv/has-base

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml | .venv/bin/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-%: pyproject.toml | .venv/bin/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ .venv/has-base

demo: install
	$(BIN)/pnpgrid run paper

quick: .venv/has-test
	$(BIN)/python -m pytest --quiet --numprocesses=auto -m "not slow"

test: .venv/has-test
	$(BIN)/python -m pytest

# The everyday tests, with the lowest version of each dependency that pyproject.toml allows.
oldest:
	$(PYTHON) -m venv build/oldest
	$(PYTHON) tests/support/oldest.py > build/oldest.txt
	build/oldest/bin/python -m pip install --quiet --requirement build/oldest.txt --editable .
	build/oldest/bin/python -m pytest --quiet --numprocesses=auto -m "not slow"

# mypy cannot follow setuptools' package-dir, so it reads the packages through links.
lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/types/pnpgrid
	for part in agents bus plant lab; do ln -sfn ../../../$$part build/types/pnpgrid/$$part; done
	$(BIN)/mypy -p pnpgrid

bench: .venv/has-bench
	$(BIN)/python -m benchmarks

clean:
	rm -rf .venv build dist *.egg-info
