PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
CPP := $(shell find cpp tests/cpp benchmarks -name '*.hpp' -o -name '*.cpp')
SOURCES := $(CPP) $(shell find python -name '*.py' -o -name '*.pyi' -o -name '*.in' -o -name '*.cmake') pyproject.toml \
	CMakeLists.txt $(shell find cpp tests/cpp -name CMakeLists.txt)
WERROR ?= OFF

.PHONY: demo test lint format benchmark install clean
.PRECIOUS: $(VENV)/.extra-%

demo: $(VENV)/.extra-demo install
	$(BIN)/python examples/demo.py

test: $(VENV)/.extra-test install
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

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
	status=0; for name in linear nonlinear polynomial monte_carlo optimiser fitting long_memory \
		identification control high_rate; do \
		$(BIN)/python benchmarks/$$name.py || status=1; done; exit $$status

install: $(VENV)/.installed

clean:
	rm -rf build $(VENV)

# The build tools live in the environment and build/ is kept, so only what changed is recompiled.
$(VENV)/.installed: $(VENV)/.tools $(SOURCES)
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pip install --quiet --no-build-isolation . \
		-Cbuild-dir=build -Ccmake.define.KALMANAC_WERROR=$(WERROR) \
		-Ccmake.define.KALMANAC_TEST_DIR="$(abspath build/tests)"
	touch $@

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
