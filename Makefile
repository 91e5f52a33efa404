PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint

demo: .venv/base
	$(BIN)/torchsfp demo

test: .venv/all
	$(BIN)/pytest

# The examples, the manual's code, the notebooks, the compiler and the wheel.
test-slow: .venv/all
	$(BIN)/pytest -m slow
	$(BIN)/pytest --nbmake notebooks

lint: .venv/all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

# The tests use the peers too, as independent references.
.venv/all: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e '.[dev,bench]'
	touch $@ .venv/base
