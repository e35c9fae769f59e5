PYTHON ?= python3
# With DEVICE=cuda, demo, test, check and bench use a GPU, through the CuPy for this CUDA: 12 or 13.
DEVICE ?= cpu
CUDA ?= 13
# The kernels are compiled for the best instruction set of this machine, or with SETS=tested for each.
SETS ?= native
EXTRA := $(if $(filter cuda,$(DEVICE)),cuda$(CUDA))
VENV := .venv$(EXTRA:%=-%)
BIN = $(VENV)/bin
FRAMEWORKS := $(VENV)-frameworks
KIT := .gpu-kit
# The workers fill the cores, so threads of BLAS would only spin. And as packages are installed
# uncompiled, each process would compile them again unless it may keep the bytecode.
PYTEST = OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
  $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
DOWNLOAD = .venv-kit/bin/pip download -q --python-version 3.12 --only-binary :all: --dest $(KIT)
PACKAGES = import sysconfig; print(sysconfig.get_path('purelib'))
SHRINK = import sys; from PIL import Image; \
  [Image.open(x).convert('RGB').save(x, optimize=True) for x in sys.argv[1:]]
CXX_SOURCES := $(filter-out src/gpulls/_kernels/cuda/%,$(wildcard src/gpulls/_kernels/*/*.h src/gpulls/_kernels/*/*.cpp))
CUDA_SOURCES := $(wildcard src/gpulls/_kernels/cuda/*.h src/gpulls/_kernels/cuda/*.cu tests/support/stand_in/*.h tests/support/stand_in/*.cpp)
BUILD_INPUTS := pyproject.toml CMakeLists.txt src/gpulls/__init__.py $(CXX_SOURCES) \
  $(addprefix src/gpulls/_kernels/,kernels.toml declarations.py)

.PHONY: demo environment test test-cuda-host test-frameworks stress test-large test-sanitizers \
  test-versions test-install test-wheel cross-aarch64 cross-windows cuda-table check lint format \
  accuracy-tables docs pictures bench gpu-kit gpu-report gpu-rehearsal clean

# Matplotlib is installed while the kernels compile.
demo: $(VENV)/.group-build
	@$(MAKE) --no-print-directory -s -j2 $(VENV)/.gpulls $(VENV)/.group-demo
	GPULLS_DEVICE=$(DEVICE) $(BIN)/python examples/slope_map.py slope.png

environment: $(VENV)/.gpulls $(VENV)/.group-test

test: environment $(if $(EXTRA),check)
	@$(BIN)/python -c "import gpulls._kernels.cpu.backend" || { rm $(VENV)/.gpulls; \
	  echo "The kernels did not build. To see why: $(BIN)/pip install -v -e ."; exit 1; }
	$(PYTEST)

stress: environment
	GPULLS_STRESS=1 $(PYTEST) tests/_linalg/test_stress.py tests/project/test_sweeps.py \
	  tests/project/test_invariances.py \
	  $(addprefix tests/_fits/,constrained reweighted regression/test_penalties.py)

test-large: environment
	$(BIN)/python -m pytest -q tests/project/test_large.py

# Needs GCC. Python leaks at exit by design, and a limit on addresses leaves no room for a sanitizer.
test-sanitizers: VENV := .venv-sanitizers
test-sanitizers:
	CXX=g++ CMAKE_ARGS=-DGPULLS_SANITIZE=ON SKBUILD_INSTALL_STRIP=false \
	  $(MAKE) VENV=$(VENV) SETS=all environment
	grep -rq __asan_report $(VENV) --include '_native*.so'
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=print_stacktrace=1 \
	  $(PYTEST) --capture=sys -k "not get_no_memory"

test-versions:
	bash tests/release/versions.sh

# Needs Debian's g++-aarch64-linux-gnu. This Python's headers stand in for those of the target.
cross-aarch64: $(VENV)/.ready
	rm -rf build/aarch64
	CXX=aarch64-linux-gnu-g++ CMAKE_ARGS="-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64" \
	  $(BIN)/pip install -q --no-deps --no-cache-dir --target build/aarch64 .
	readelf -h build/aarch64/gpulls/_kernels/cpu/_native*.so | grep AArch64

# Needs Debian's g++-mingw-w64-x86-64-posix, and in WINDOWS_PYTHON a Python for Windows.
cross-windows:
	PYTHON=$(PYTHON) SETS=$(SETS) bash tests/release/windows.sh "$(WINDOWS_PYTHON)"

# Needs Linux and g++ 12 or later, and no GPU.
test-cuda-host: $(VENV)/.gpulls $(VENV)/.group-cuda-host
	$(PYTEST) -p stand_in -m cuda --cuda-kernels=shaped
	$(PYTEST) -p stand_in -m cuda --cuda-kernels=general --ignore=tests/_kernels/cuda

test-frameworks: private BIN = $(FRAMEWORKS)/bin
test-frameworks: $(FRAMEWORKS)/.frameworks
	OMP_NUM_THREADS=1 $(PYTEST) tests/_pipeline/frameworks docs/frameworks.md

# With SHAPES="8x3 32x8" it takes those alone, and with FORMAT=json it prints a list.
cuda-table: $(VENV)/.gpulls $(VENV)/.group-cuda-host
	@$(BIN)/python tests/support/cuda_table.py --format=$(or $(FORMAT),markdown) $(SHAPES)

accuracy-tables: environment
	@$(BIN)/python tests/support/nist_tables.py
	@$(BIN)/python tests/support/curve_maps.py

check: $(VENV)/.gpulls
	$(BIN)/python -m gpulls check --device $(DEVICE)

lint: $(VENV)/.gpulls $(VENV)/.group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES) $(CUDA_SOURCES)
	$(BIN)/hadolint docker/*.Dockerfile

format: $(VENV)/.group-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CXX_SOURCES) $(CUDA_SOURCES)

# A warning fails the build, as does a link to a page, heading or file that is not there.
docs: $(VENV)/.gpulls $(VENV)/.group-docs
	rm -rf build/docs docs/reference/generated
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html."

# Draws the pictures in the docs again. One example needs PyTorch.
pictures: $(FRAMEWORKS)/.frameworks
	cd docs/pictures && for script in $(abspath $(wildcard examples/*.py) bench/chart.py); do \
	  $(abspath $(FRAMEWORKS))/bin/python $$script || exit; done
	cd docs/pictures && $(abspath $(BIN))/python -m doctest -o ELLIPSIS -o NORMALIZE_WHITESPACE ../start.md
	$(BIN)/python -c "$(SHRINK)" docs/pictures/*.png

ifeq ($(DEVICE),cuda)
bench: check $(FRAMEWORKS)/.frameworks
	$(FRAMEWORKS)/bin/python bench/gpu_report.py --steps race fits $(BENCH_ARGS)
else
# SciPy 1.18 needs Python 3.12, so the peers but PyTorch and JAX have an environment of their own.
bench: check $(FRAMEWORKS)/.frameworks .venv-scipy/.peers
	$(FRAMEWORKS)/bin/python bench/run.py --peers-python .venv-scipy/bin/python $(BENCH_ARGS)
	$(BIN)/python bench/chart.py
endif

gpu-kit: $(KIT)/.wheels
	PYTHONPATH=bench $(PYTHON) -m gpu.kit $(KIT)
	@du -sh $(KIT)

# This depends on nothing, as its machine may have no network.
gpu-report:
	$(PYTHON) bench/gpu_report.py $(if $(wildcard $(KIT)),--kit $(KIT)) $(REPORT_ARGS)

gpu-rehearsal: $(FRAMEWORKS)/.frameworks $(VENV)/.group-cuda-host
	$(FRAMEWORKS)/bin/python bench/gpu_report.py --rehearse $(REPORT_ARGS)

test-install:
	PYTHON=$(PYTHON) bash tests/release/install.sh

test-wheel:
	PYTHON=$(PYTHON) bash tests/release/wheel.sh

clean:
	rm -rf .venv .venv-* $(KIT) build dist docs/reference/generated slope.png

$(VENV)/.ready:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q --upgrade 'pip>=25.1'
	touch $@

$(VENV)/.sets-%: $(VENV)/.ready
	rm -f $(VENV)/.sets-*
	touch $@

# The build folder is kept, so that an edit compiles only the families of kernels that it reaches.
$(VENV)/.gpulls: $(VENV)/.sets-$(SETS) $(BUILD_INPUTS) | $(VENV)/.group-build
	@echo "Compiling the kernels, which takes a minute or two the first time." >&2
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pip install -q --no-compile --no-build-isolation \
	  -C build-dir=$(VENV)/build -C cmake.define.GPULLS_SETS=$(SETS) -e '.$(EXTRA:%=[%])'
	touch $@

$(VENV)/.group-%: $(VENV)/.ready pyproject.toml
	$(BIN)/pip install -q --no-compile --group $*
	touch $@

# PyTorch and JAX are large, so they have an environment of their own. It sees the packages of the
# usual one too, so that the kernels are built only once.
$(FRAMEWORKS)/.frameworks: $(VENV)/.gpulls $(VENV)/.group-test
	$(PYTHON) -m venv $(FRAMEWORKS)
	$(FRAMEWORKS)/bin/python -m pip install -q --upgrade 'pip>=25.1'
	echo "import site; site.addsitedir('$$($(BIN)/python -c "$(PACKAGES)")')" \
	  > "$$($(FRAMEWORKS)/bin/python -c "$(PACKAGES)")/base.pth"
	$(FRAMEWORKS)/bin/pip install -q --no-compile --group frameworks $(EXTRA:%='jax[%]')
	$(FRAMEWORKS)/bin/pip install -q --no-compile torch==2.13.0
	touch $@

$(KIT)/.wheels: .venv-kit/.new $(BUILD_INPUTS)
	rm -rf $(KIT)
	@echo "Compiling the kernels, which takes a few minutes." >&2
	CIBUILDWHEEL=1 .venv-kit/bin/pip wheel -q --no-deps --wheel-dir $(KIT) .
	$(DOWNLOAD) --group gpu-kit
	$(DOWNLOAD) --no-deps array-api-strict
	touch $@

.venv-kit/.new .venv-scipy/.new:
	@for python in $(NEW_PYTHON) $(SCIPY_PYTHON) $(PYTHON) python3.14 python3.13 python3.12 \
	    $$(ls -dr "$$(pyenv root 2>/dev/null)"/versions/*/bin/python 2>/dev/null); do \
	  if $$python -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
	    exec $$python -m venv $(@D); fi; done; \
	echo "This needs Python 3.12 or later: set NEW_PYTHON to one."; exit 1
	$(@D)/bin/python -m pip install -q --upgrade 'pip>=25.1'
	touch $@

.venv-scipy/.peers: .venv-scipy/.new Makefile
	.venv-scipy/bin/pip install -q 'scipy>=1.18' statsmodels xarray polars-ols simdkalman scikit-learn \
	  duckdb polars-ds nilearn optimistix numba pydeseq2 pyfixest \
	  'mkl; platform_machine in "x86_64 AMD64" and sys_platform != "darwin"'
	touch $@
