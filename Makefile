PYTHON ?= python3
DEVICE ?= cuda
BIN := .venv/bin
# The tests are small, so a process on each core beats threads. With glibc, keeping freed memory saves page faults.
ALLOCATOR := MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=33554432
# Containers often turn off the cache of bytecode, and then each process that a test starts compiles the package again.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(ALLOCATOR) $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-slow lint docs bench-gpu

demo: .venv/base
	$(BIN)/torchsfp demo

test: .venv/all
	$(PYTEST)
	$(PYTEST) -m other_device tests/devices

# The examples, the manual's code, compiling and export, several processes, whole real images, long sweeps, and installs.
test-slow: .venv/all
	$(PYTEST) -m slow

lint: .venv/all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site
	rm -rf site
	mv build/site site

# The tests and the benchmarks on a GPU, as tables to send us.
bench-gpu: .venv/all
	$(BIN)/python benchmarks/gpu.py --device $(DEVICE)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

.venv/docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e '.[docs]'
	touch $@ .venv/base

# The tests use the peers too, as independent references.
.venv/all: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e '.[dev,bench]'
	touch $@ .venv/base
