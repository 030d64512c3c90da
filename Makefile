PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCE := api base theory design blocks tabular graphs runner analysis editor cli scenarios
FOLDERS := $(addsuffix /,$(shell find $(wildcard $(SOURCE)) -type d -not -name __pycache__))
INSTALL := $(BIN)/python -m pip install --quiet --config-settings editable_mode=strict --editable

# The tests start many processes, which must not each compile what they import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test benchmarks clean

demo: $(VENV)/installed
	mkdir -p out
	$(BIN)/dpblocks run lqg --out out/lqg.h5 --force
	$(BIN)/dpblocks report out/lqg.h5 --out out/lqg.html

test: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

benchmarks: $(VENV)/installed-benchmarks
	$(BIN)/python benchmarks/design.py
	$(BIN)/python benchmarks/simulation.py
	$(BIN)/python benchmarks/analysis.py

clean:
	rm -rf $(VENV) build out *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A strict editable install links each file, so it is repeated when a folder's listing changes.
$(VENV)/installed: pyproject.toml $(FOLDERS) | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/installed-%: pyproject.toml $(FOLDERS) | $(BIN)/python
	$(INSTALL) ".[$*]" --no-compile
	touch $@
