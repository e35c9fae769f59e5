PYTHON ?= python3
BIN := .venv/bin
CXX_SOURCES := $(wildcard $(addprefix src/gpulls/_kernels/,*.h cpu/*.h cpu/*.cpp))
CUDA_SOURCES := $(wildcard src/gpulls/_kernels/cuda/*.h src/gpulls/_kernels/cuda/*.cu tests/stand_in/*.h tests/stand_in/*.cpp)
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(CXX_SOURCES)

.PHONY: demo test lint format bench test-install clean

demo: .venv/.gpulls .venv/.group-demo
	$(BIN)/python examples/slope_map.py slope.png

test: .venv/.gpulls .venv/.group-test
	@$(BIN)/python -c "import gpulls._kernels.cpu.backend" || { rm .venv/.gpulls; \
	  echo "The kernels did not build. To see why: $(BIN)/pip install -v -e ."; exit 1; }
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/.gpulls .venv/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES) $(CUDA_SOURCES)

format: .venv/.group-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CXX_SOURCES) $(CUDA_SOURCES)

# The peers have environments of their own: PyTorch is large, and SciPy 1.18 needs Python 3.12.
bench: .venv/.gpulls .venv-torch/.ready .venv-scipy/.ready
	$(BIN)/python bench/run.py --torch-python .venv-torch/bin/python \
	  --scipy-python .venv-scipy/bin/python $(BENCH_ARGS)

test-install:
	PYTHON=$(PYTHON) bash tests/install.sh

clean:
	rm -rf .venv .venv-torch .venv-scipy build dist slope.png

.venv/.ready:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q --upgrade 'pip>=25.1'
	touch $@

.venv/.gpulls: .venv/.ready $(BUILD_INPUTS)
	@echo "Compiling the kernels, which takes a minute or two."
	$(BIN)/pip install -q -e .
	touch $@

.venv/.group-%: .venv/.ready pyproject.toml
	$(BIN)/pip install -q --group $*
	touch $@

.venv-torch/.ready:
	$(PYTHON) -m venv .venv-torch
	.venv-torch/bin/pip install -q numpy
	.venv-torch/bin/pip install -q torch==2.13.0
	touch $@

.venv-scipy/.ready:
	@for python in $(SCIPY_PYTHON) $(PYTHON) python3.14 python3.13 python3.12 \
	    $$(ls -dr "$$(pyenv root 2>/dev/null)"/versions/*/bin/python 2>/dev/null); do \
	  if $$python -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
	    exec $$python -m venv .venv-scipy; fi; done; \
	echo "SciPy 1.18 needs Python 3.12 or later: set SCIPY_PYTHON to one."; exit 1
	.venv-scipy/bin/pip install -q 'scipy>=1.18'
	touch $@
