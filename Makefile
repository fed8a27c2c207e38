PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
PIP := $(BIN)/pip install --quiet --no-compile -c constraints.txt
# Each worker has one core, and BLAS's idle threads would spin on the other's.
# By default glibc gives each large tensor's memory back, and a tenth of a fit goes in page faults.
MALLOC := MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=536870912
PYTEST := OMP_NUM_THREADS=1 $(MALLOC) $(BIN)/pytest
# The install compiles nothing. Were bytecode not kept, each test's process would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test suite lint tutorials docs

# uv installs in a third of the time, but does not read pip's settings. So pip picks the build of
# torch, and does the rest too if uv cannot reach an index.
$(READY): setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --no-deps torch uv
	$(BIN)/uv pip install --quiet --python .venv -c constraints.txt -e ".[dev]" || $(PIP) -e ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/python -m pyro_me.demo demo.png

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

include tests/arviz1.mk tests/newest.mk tests/oldest.mk

quick: lint
	$(PYTEST) --quiet -n 2 --dist worksteal $(QUICK_TESTS)

# The two installs use a core each, and so does mypy, which runs beside the first tests.
test:
	$(MAKE) --jobs 2 $(READY) arviz1
	$(MAKE) --jobs 2 lint suite

suite: $(READY)
	$(PYTEST) -n 2 --dist worksteal

tutorials: $(READY)
	$(BIN)/python tutorials/execute.py

docs: $(READY)
	$(BIN)/mkdocs build --strict -f docs/config/mkdocs.yml
