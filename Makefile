PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCH_EXTRAS ?= bench

.PHONY: demo test lint docs notebooks bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each set of extras, so that a target installs only what it needs.
.PRECIOUS: $(VENV)/installed-%
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch "$@"

demo: $(VENV)/installed-all
	$(BIN)/jaxfade sample --shape 64 64 --spacing 0.25 --count 1000 --output h.npy
	$(BIN)/jaxfade capacity --receive 4 --transmit 4 --spacing 0.25

test: $(VENV)/installed-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal --quick-compile

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

NOTEBOOKS := $(wildcard notebooks/*.ipynb)
notebooks: $(NOTEBOOKS:notebooks/%=run-%)
run-%.ipynb: $(VENV)/installed-dev
	PATH="$(abspath $(BIN)):$$PATH" OPENBLAS_NUM_THREADS=1 jupyter execute $(NOTEBOOK_FLAGS) notebooks/$*.ipynb

bench: $(VENV)/installed-$(BENCH_EXTRAS)
	$(BIN)/python -m benchmarks $(ONLY)
