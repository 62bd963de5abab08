PYTHON ?= python3
CUDA ?= 13
BIN := .venv/bin
PYTEST := -m pytest --numprocesses auto --maxprocesses 4

# CuPy and NVRTC are all it takes to compile the kernels and to simulate a GPU: no driver, and none of the large CUDA
# libraries. The simulated GPU finds functions by the symbols of this very version of CuPy.
compiler = 'cupy-cuda$(1)x==14.2.0' 'cuda-toolkit[nvrtc,cudart]==$(1).*'
ifeq ($(shell uname -s),Linux)
COMPILER := $(call compiler,13)
REQUIRED := GPUCP_REQUIRE_NVRTC=13
endif

.PHONY: demo test test-slow test-cupy test-cupy-quick simulated-gpu test-nvrtc12 test-gpu lint bench
.SECONDARY:

demo: .venv/has-gpucp
	$(BIN)/gpucp demo

test: .venv/has-dev
	$(REQUIRED) $(BIN)/python $(PYTEST) -m 'not slow and not gpu'

test-slow: .venv/has-dev
	$(BIN)/python $(PYTEST) -m 'slow and not gpu'

# After this, `.venv/bin/python -m tests.simulated_gpu SCRIPT` runs any script on a simulated GPU.
simulated-gpu: .venv/has-dev
	$(BIN)/python -m tests.simulated_gpu -m gpucp --version

test-cupy: simulated-gpu
	GPUCP_REQUIRE_GPU=1 $(BIN)/python $(PYTEST) --simulated-gpu -m gpu

# A part that still reaches every kernel and every method. With --simulated-gpu, a test that skips fails.
test-cupy-quick: simulated-gpu
	GPUCP_REQUIRE_GPU=1 $(BIN)/python $(PYTEST) --simulated-gpu -m 'gpu and not slow'

# The two CuPy wheels can't share an environment.
test-nvrtc12: .venv-nvrtc12/ready
	GPUCP_REQUIRE_NVRTC=12 .venv-nvrtc12/bin/python $(PYTEST) tests/backends/cuda/test_compiling.py

# On a machine with a GPU. CUDA=12 for a driver that doesn't support CUDA 13.
test-gpu: .venv-cuda$(CUDA)/ready
	.venv-cuda$(CUDA)/bin/gpucp doctor
	GPUCP_REQUIRE_GPU=1 .venv-cuda$(CUDA)/bin/python -m pytest -m gpu

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# For example: make bench ARGS="speed uber.tns.gz --ranks 16"
bench: .venv/has-bench
	$(BIN)/python -m bench $(ARGS)

%/bin/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gpucp needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv $*

.venv/has-gpucp: PACKAGES = .
.venv/has-dev: PACKAGES = '.[dev]' $(COMPILER)
.venv/has-bench: PACKAGES = '.[bench]'
.venv/has-%: pyproject.toml Makefile | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable $(PACKAGES)
	touch $@

.venv-nvrtc12/ready: PACKAGES = . hypothesis pytest pytest-xdist $(call compiler,12)
.venv-cuda$(CUDA)/ready: PACKAGES = '.[dev,cuda$(CUDA)]'
%/ready: pyproject.toml | %/bin/pip
	$*/bin/python -m pip install --quiet --editable $(PACKAGES)
	touch $@
