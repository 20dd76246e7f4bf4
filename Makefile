PYTHON ?= python3
DEVICE ?= cpu
# What pip is to install, or `own` for the torch that $(PYTHON) imports already.
# The default is the release of the published figures.
TORCH ?= torch==2.13.0
PYRO ?= pyro-ppl

OWN := $(filter own,$(or $(TORCH),own))
VENV := .venv$(if $(OWN),-own)
BIN := $(VENV)/bin

.PHONY: demo test test-oldest test-newest bench docs reference pictures always

demo: $(VENV)/ready
	$(BIN)/python -m examples.newcomb

test: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(if $(filter torch==2.13.0,$(TORCH)),$(BIN)/mypy,@echo "mypy needs the default torch's types")
	$(BIN)/pytest -q -n 2 --device $(DEVICE) $(if $(SLOW),-m "")

test-oldest:
	$(MAKE) test SLOW=1 VENV=.venv-oldest TORCH=torch==2.4.0 PYRO=pyro-ppl==1.9.1

test-newest:
	$(MAKE) test SLOW=1 VENV=.venv-newest TORCH="--upgrade torch" PYRO="--upgrade pyro-ppl"

bench: $(VENV)/ready
	$(BIN)/python -m benchmarks --device $(DEVICE)

docs: $(VENV)/ready
	$(BIN)/pip install -q -e ".[docs]"
	$(BIN)/mkdocs build --strict

reference: $(VENV)/ready
	$(BIN)/python docs/reference.py > docs/reference.md

pictures: $(VENV)/ready
	$(BIN)/pytest -q tests/test_docs.py --keep-pictures

$(VENV)/ready: pyproject.toml $(VENV)/wanted
	$(PYTHON) -m venv $(VENV)
ifdef OWN
	$(PYTHON) -c "import torch; print(torch.__path__[0] + '/..')" > $(VENV)/own-torch.pth
	mv $(VENV)/own-torch.pth $(VENV)/lib/python*/site-packages/
else
	$(BIN)/pip install -q $(TORCH)
endif
	$(BIN)/pip install -q $(PYRO)
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

# Changes, and so renews the environment, when other releases are asked for.
$(VENV)/wanted: always
	@mkdir -p $(VENV)
	@echo '$(TORCH) $(PYRO)' | cmp -s - $@ || echo '$(TORCH) $(PYRO)' > $@
