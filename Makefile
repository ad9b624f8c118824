PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Two workers with a thread each, as more only wait for each other. conftest.py groups the tests.
PYTEST := OPENBLAS_NUM_THREADS=1 PJRT_NPROC=1 $(BIN)/python -m pytest -n 2 --dist loadgroup \
	--no-loadscope-reorder

.PHONY: demo test lint thorough notebooks validate installation gpu-compile docs

demo: $(VENV)/.installed
	$(BIN)/numpyro-models demo

test: $(VENV)/.installed-dev
	$(PYTEST) $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy numpyro_models
	$(BIN)/lint-imports --no-cache

thorough: $(VENV)/.installed-dev
	$(PYTEST) -m 'thorough and not validate' $(TESTS)

notebooks: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest -n 2 -m notebook tests/test_docs.py

validate: $(VENV)/.installed-dev
	$(PYTEST) -m validate $(TESTS)

installation: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -m installation tests/test_installation.py

# mkdocstrings looks for ruff on the PATH, to lay out long signatures.
docs: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

# JAX's CUDA plugin and assembler, without the gigabytes of libraries that only running would need.
gpu-compile: $(VENV)/.installed-dev
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)'); \
	test -d $(VENV)/cuda/jax_cuda12_pjrt-$$version.dist-info || $(BIN)/python -m pip install --quiet \
		--no-deps --upgrade --target $(VENV)/cuda \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	PYTHONPATH=$(VENV)/cuda JAX_PLATFORMS=cpu $(BIN)/python -m benchmarks.gpu_compile

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
