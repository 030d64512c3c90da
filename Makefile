PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
SOURCE := api base theory design blocks tabular graphs runner analysis editor cli scenarios
FOLDERS := $(addsuffix /,$(shell find $(SOURCE) -type d -not -name __pycache__))
INSTALL := $(BIN)/python -m pip install --quiet --config-settings editable_mode=strict --editable
NPM := PATH="$(abspath $(BIN)):$$PATH" npm
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

# The tests start many processes, which must not each compile what they import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint quick lowest benchmarks clean

demo: $(VENV)/installed
	mkdir -p out
	$(BIN)/dpblocks run lqg --out out/lqg.h5 --force
	$(BIN)/dpblocks report out/lqg.h5 --out out/lqg.html

test: lint
	$(PYTEST)

lint: $(VENV)/installed-dev node_modules/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(NPM) run --silent check

# For daily work: the tests of the folders that differ from the last commit, or those of ONLY=graphs/passes.
ONLY ?= $(sort $(dir $(patsubst tests/%,%,$(shell git diff --name-only HEAD; git ls-files --others --exclude-standard))))
quick: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(PYTEST) -x tests/test_layout.py $(filter-out tests/./,$(wildcard $(addprefix tests/,$(ONLY))))

# The main commands, with the lowest version of each dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear build/lowest
	build/lowest/$(notdir $(BIN))/python tests/lowest_versions.py

benchmarks: $(VENV)/installed-benchmarks
	for script in $(filter-out %_peers.py,$(wildcard benchmarks/*.py)); do $(BIN)/python $$script || exit; done

clean:
	rm -rf $(VENV) build out node_modules *.egg-info

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

# A strict editable install links each file, so it is repeated when a folder's listing changes.
$(VENV)/installed: pyproject.toml $(FOLDERS) | $(VENV)/pyvenv.cfg
	$(INSTALL) .
	touch $@

$(VENV)/installed-%: pyproject.toml $(FOLDERS) | $(VENV)/pyvenv.cfg
	$(INSTALL) ".[$*]" --no-compile
	touch $@

node_modules/installed: package.json | $(VENV)/installed-dev
	$(NPM) install --silent --no-audit --no-fund
	touch $@
