# Each target makes its own environment in .venv first.
PYTHON ?= python3
BIN := .venv/bin
SHELL := bash
.SHELLFLAGS := -o pipefail -c
# Every library gets the version that this file gives it, also those that only build padgate.
LOCK := requirements.lock

# Shows each library's name as pip fetches it, and then that pip is unpacking them.
install = echo "Compiling, and installing the libraries into .venv; the first time, this takes a few minutes." && \
	PIP_CONSTRAINT=$(LOCK) PIP_BUILD_CONSTRAINT=$(LOCK) \
	$(BIN)/pip install --disable-pip-version-check --progress-bar off -e '$1' | while read -r verb name _; do \
		case $$verb/$$name in Collecting/*) echo "  $$name" ;; Installing/collected) echo "Unpacking them." ;; esac; \
	done

.PHONY: demo compiled test test-kernel bench-kernel lint peers lock

demo: .venv/installed
	$(BIN)/padgate demo $(ARGS)

# After an edit to a module that has a .pxd file. Without a C compiler it says so, and all runs as Python.
compiled: .venv/installed-dev
	-$(BIN)/python hatch_build.py

test: compiled
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

# The installed service in a virtual machine; see docs/kernel.md. It takes ARCH=arm64 and DEBIAN=trixie.
test-kernel: .venv/installed-dev
	$(BIN)/pytest tests/kernel --verbose --capture=no --timeout=0 $(ARGS)

bench-kernel: .venv/installed-dev
	$(BIN)/python -m tests.kernel.bench $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The rival libraries, for the benchmarks.
peers: .venv/installed-peers

# After a change to the libraries in pyproject.toml. The others keep their versions, unless ARGS=--upgrade.
# It does not install padgate first, since the old lock file may be in the way.
lock: | $(BIN)/pip
	@test -e $(BIN)/uv || $(BIN)/pip install --quiet --disable-pip-version-check --constraint $(LOCK) uv
	$(BIN)/uv pip compile --quiet pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-annotate --custom-compile-command 'make lock' --output-file $(LOCK) $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "padgate needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml $(LOCK) | $(BIN)/pip
	@$(call install,.)
	@touch $@

.venv/installed-%: pyproject.toml $(LOCK) | $(BIN)/pip
	@$(call install,.[$*])
	@touch $@ .venv/installed
