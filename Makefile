PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
CPP := $(shell find cpp tests/cpp benchmarks -name '*.hpp' -o -name '*.cpp')
SOURCES := $(CPP) $(shell find python -name '*.py' -o -name '*.pyi' -o -name '*.in' -o -name '*.cmake') pyproject.toml \
	CMakeLists.txt $(shell find cpp tests/cpp -name CMakeLists.txt)
WERROR ?= OFF

.PHONY: demo test sanitize sanitize-threads packages manual lint format benchmark install clean
.PRECIOUS: $(VENV)/.extra-% build/%/.installed

demo: $(VENV)/.extra-demo install
	$(BIN)/python examples/demo.py

test: $(VENV)/.extra-test install
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

sanitize: $(VENV)/.extra-test build/asan/.installed
	$(call sanitized_tests,asan) -n auto --maxprocesses 4 $(TESTS)

sanitize-threads: $(VENV)/.extra-test build/tsan/.installed
	$(call sanitized_tests,tsan) tests/hardening/test_threads.py

packages:
	PYTHON=$(PYTHON) tests/packaging/run.sh

manual: $(VENV)/.extra-manual install
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.extra-test $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)

format: $(VENV)/.extra-lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(CPP)

# These peers pin an old NumPy that they do not need.
benchmark: $(VENV)/.extra-benchmark install
	$(BIN)/python -m pip install --quiet --no-deps stochastic==0.6.0 whittlehurst==1.4 sysidentpy==0.9.0
	status=0; for name in linear diffuse nonlinear polynomial monte_carlo optimiser fitting long_memory \
		identification control high_rate scaling; do \
		$(BIN)/python benchmarks/$$name.py || status=1; done; exit $$status

install: $(VENV)/.installed

clean:
	rm -rf build $(VENV)

# The build tools live in the environment and build/ is kept, so only what changed is recompiled.
pip_build = PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pip install --quiet --no-build-isolation .

$(VENV)/.installed: $(VENV)/.tools $(SOURCES)
	$(pip_build) -Cbuild-dir=build -Ccmake.define.KALMANAC_WERROR=$(WERROR) \
		-Ccmake.define.KALMANAC_TEST_DIR="$(abspath build/tests)"
	touch $@

# A copy of the package, in build/asan or build/tsan, that is built with these sanitizers.
asan = address,undefined
tsan = thread
build/%/.installed: $(VENV)/.tools $(SOURCES)
	$(pip_build) --no-deps --upgrade --target build/$*/site -Cbuild-dir=build/$* -Cinstall.strip=false \
		-Ccmake.build-type=None -Ccmake.define.KALMANAC_SANITIZE=$($*) \
		-Ccmake.define.KALMANAC_TEST_DIR="$(abspath build/$*/tests)"
	touch $@

# Python itself is not instrumented, so the sanitizer's library is loaded first. Python never frees
# some of its memory; tests/hardening/test_leaks.py looks for leaks instead.
sanitized_tests = PYTHONPATH="$(abspath build/$(1)/site)" KALMANAC_TEST_DIR=build/$(1)/tests \
	KALMANAC_SANITIZED=1 ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1:abort_on_error=1 \
	UBSAN_OPTIONS=print_stacktrace=1:abort_on_error=1 \
	TSAN_OPTIONS=halt_on_error=1:ignore_noninstrumented_modules=1 OPENBLAS_NUM_THREADS=1 \
	LD_PRELOAD="$$($(CXX) -print-file-name=lib$(1).so) $$($(CXX) -print-file-name=libstdc++.so)" \
	$(BIN)/python -m pytest --capture=sys

# Installs a list of requirements from pyproject.toml, given as an expression in its table `p`.
install_from = $(BIN)/python -c "import subprocess as s, sys, tomllib; \
	p = tomllib.load(open('pyproject.toml', 'rb')); \
	sys.exit(s.call([sys.executable, '-m', 'pip', 'install', '--quiet', *$(1)]))"

$(VENV)/.tools: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(call install_from,p['build-system']['requires'] + p['project']['dependencies'] + 'cmake ninja'.split())
	touch $@

$(VENV)/.extra-%: $(VENV)/.tools
	$(call install_from,p['project']['optional-dependencies']['$*'])
	touch $@
