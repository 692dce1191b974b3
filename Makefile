# Each target sets up what it needs, in a virtual environment inside this folder.
PYTHON ?= python3
VENV ?= .venv
EXAMPLES ?= 1000
FIRST ?= 0
LOWEST := $(VENV)-lowest
TEST_TOOLS := "polars>=2.2" "pytest>=8.3" "pytest-xdist>=3.6"
# What leans most on other libraries.
QUICK_TESTS := tests/backends tests/model tests/conic/test_convex.py tests/dual/test_conjugates.py tests/test_problem.py \
	tests/ev/reading tests/cli/test_demo.py
# What needs PyTorch, which only the environments on the oldest Python have.
TORCH := "torch==2.13.0"
TORCH_TESTS := tests/test_torch.py src/mcot_cvx/torch.py "tests/test_docs.py::test_the_code_of_a_page_runs[torch.md]" \
	"tests/test_docs.py::test_an_example_runs_and_draws_its_picture[learning_costs.py]"
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet

.PHONY: demo test test-lowest lint docs soak validate bench

demo: $(VENV)/.package
	$(BIN)/mcot-cvx demo --out build

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

test-lowest: $(LOWEST)/.dev
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/python -m pytest -q -n 2 $(QUICK_TESTS) $(TORCH_TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going --conf-dir docs . build/docs
	@echo Open build/docs/docs/index.html

soak: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m validation.soak --examples $(EXAMPLES) --first $(FIRST)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m validation.soak --joints --examples $$((($(EXAMPLES) + 9) / 10)) --first $(FIRST)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m validation.soak --language --examples $$((($(EXAMPLES) + 9) / 10)) --first $(FIRST)

validate: $(VENV)/.peers
	$(BIN)/python -m validation $(if $(ALLOW_SKIPS),--allow-skips)

# In an environment of its own, since POT loads PyTorch wherever it finds it, which would slow the tests.
bench:
	$(MAKE) PYTHON=python3.11 VENV=$(VENV)-bench $(VENV)-bench/.torch-peers
	$(VENV)-bench/bin/python -m validation.bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(PIP) -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(PIP) -e ".[dev]"
	touch $@ $(VENV)/.package

# The oldest Python, and the oldest version of each dependency, that pyproject.toml allows.
$(LOWEST)/.dev: $(VENV)/.dev Makefile
	$(BIN)/uv venv --quiet --clear --seed --python python3.11 $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct -e ".[dask,testing]" $(TEST_TOOLS)
	$(LOWEST)/bin/python -m pip install --quiet $(TORCH)
	touch $@

# skfolio asks for cvxpy-base, which would overwrite the files of cvxpy, so its other needs are listed here.
# acnportal imports pkg_resources, which later versions of setuptools leave out.
$(VENV)/.peers: $(VENV)/.dev
	$(PIP) plotly scikit-learn "acnportal>=0.3.3" "setuptools<81"
	$(PIP) --no-deps "skfolio>=0.10"
	touch $@

$(VENV)/.torch-peers: $(VENV)/.peers
	$(PIP) $(TORCH) "cvxpylayers>=1.3"
	touch $@
