PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
OLDEST := $(VENV)/oldest
# The tests that lean most on each library.
QUICK := tests/util tests/model tests/policy tests/cli tests/interop/test_environments.py tests/report/test_figures.py tests/report/test_summary.py \
	tests/formats/test_spellings.py tests/formats/test_writing.py \
	tests/interop/test_openspiel.py tests/interop/test_gym.py tests/compiled tests/experiments/test_config.py tests/test_release.py \
	tests/experiments/test_workers.py::test_dask_survives_ctrl_c_and_a_lost_worker_and_gives_the_same_values

.PHONY: figures test test-oldest lint docs problems bench records wheel-check

figures: $(READY)  ## Run the paper's experiment afresh into results/paper/
	rm -rf results/paper
	$(BIN)/decbench compare --all --config configs/paper.yaml --out results/paper

test: $(READY)  ## Run the tests
	$(BIN)/pytest -n 2 --dist loadfile

test-oldest: $(READY)  ## Run a quick part of the tests on the oldest versions that pyproject.toml allows
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(OLDEST)
	$(BIN)/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct --editable ".[cluster,rl,openspiel]"
	$(BIN)/uv pip install --quiet --python $(OLDEST) hypothesis pytest pytest-timeout pytest-xdist
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/numba $(OLDEST)/bin/python -m pytest -n 2 --dist loadfile -W ignore::DeprecationWarning $(QUICK)

lint: $(READY)  ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)  ## Build the manual into site/, and fail on a broken link
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build

problems: $(READY)  ## Write problems/ from the rules in decbench/domains/
	$(BIN)/python -m decbench.domains

bench: $(READY)  ## Measure speed and memory
	$(BIN)/python -m benchmarks

records: $(READY)  ## Measure `decbench solve` against the published values
	$(BIN)/python -m benchmarks.horizon_growth
	$(BIN)/python -m benchmarks.imp_marl
	$(BIN)/python -m benchmarks.records

wheel-check: $(READY)  ## Install a built wheel outside the checkout and use it
	PYTHON=$(abspath $(BIN))/python bash .ci/check-wheel

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("decbench needs Python 3.11 or later: try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev,cluster,rl,openspiel]"
	touch $@
