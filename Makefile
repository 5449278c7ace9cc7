PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: install bundle demo test lint peers

install: .venv/installed

bundle: .venv/installed
	$(BIN)/python deploy/bundle.py $(ARGS)

demo: .venv/installed
	@$(BIN)/millpilot demo $(ARGS)

test: .venv/dev-installed
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

# The last node-opcua that runs on Node.js 20.
peers:
	npm install --prefix .peers --no-save --no-audit --no-fund --loglevel=error node-opcua@2.182.2

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32 runtime drivers plant_emulator config deploy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15) and "Millpilot needs Python 3.11 to 3.14: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	@touch $@

.venv/dev-installed: .venv/installed
	$(INSTALL) --editable '.[dev]'
	@touch $@
