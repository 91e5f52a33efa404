PYTHON ?= python3
DEVICE ?= cuda
BIN := .venv/bin

.PHONY: demo test test-slow lint bench-gpu

demo: .venv/base
	$(BIN)/torchsfp demo

test: .venv/all
	$(BIN)/pytest
	$(BIN)/pytest -m other_device tests/devices

# The examples, the manual's code, the notebooks, the compiler and the wheel.
test-slow: .venv/all
	$(BIN)/pytest -m slow
	$(BIN)/pytest --nbmake notebooks

# The device tests and the benchmarks on a GPU, as a table to send us.
bench-gpu: .venv/all
	$(BIN)/python benchmarks/gpu.py --device $(DEVICE)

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
