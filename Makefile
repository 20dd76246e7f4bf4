PYTHON ?= python3
DEVICE ?= cpu
# The release that the tests and the published figures use.
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test bench docs

demo: .venv/ready
	$(BIN)/python -m examples.newcomb

test: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --device $(DEVICE)

bench: .venv/ready
	$(BIN)/python -m benchmarks --device $(DEVICE)

docs: .venv/ready
	$(BIN)/pip install -q -e ".[docs]"
	$(BIN)/mkdocs build --strict

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q $(TORCH)
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
