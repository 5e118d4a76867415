PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-backends test-versions lint docs notebooks experiments benchmarks

demo: $(VENV)/.installed
	$(BIN)/jaxwf solve --out results/demo

test: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

test-backends: $(VENV)/.installed
	JAXWF_BACKEND=jax $(BIN)/pytest -q -n 2 --dist loadfile tests/information/vector tests/precoding/test_solvers.py
	VENV=$(VENV) .ci/native

test-versions:
	.ci/versions

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed
	$(BIN)/python docs/site/pages.py
	PYTHONPATH=docs/site $(BIN)/zensical build --strict --clean
	$(BIN)/python docs/site/check.py

notebooks: $(VENV)/.installed
	$(BIN)/python notebooks/refresh.py

experiments: $(VENV)/.installed
	$(BIN)/python -m experiments

benchmarks: $(VENV)/.installed
	$(BIN)/python -m benchmarks

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxwf needs Python 3.11 or later; try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
