PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Progress goes to stderr, since the stdout of `make run` is the server's log. The dots end with the recipe's shell.
install_locked = printf "Installing the packages in $(1), which can take a minute " >&2; \
	while sleep 2 && kill -0 $$$$ 2>/dev/null; do printf .; done >&2 & \
	$(INSTALL) --require-hashes -r $(1) && echo " done" >&2

.PHONY: run test faults hosts lint format bench wheel lock clean

run: $(VENV)/.run
	@echo "Starting Vulcan ..." >&2
	@exec $(BIN)/vulcan serve

# The tests start hundreds of processes, which would each compile the source where Python may not cache it.
test: $(VENV)/.dev
	@$(BIN)/python -m compileall -q events projections services
ifdef ARGS
	$(BIN)/pytest $(ARGS)
else
	$(BIN)/pytest --numprocesses 3 --dist loadgroup --no-loadscope-reorder -m "not alone"
	$(BIN)/pytest -m alone
endif

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

faults: $(VENV)/.dev
	$(BIN)/python -m tests.faults.nemesis $(ARGS)

hosts: $(VENV)/.dev
	$(BIN)/pytest --timeout 3600 --verbose tests/hosts $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

wheel: $(VENV)/.run
	$(BIN)/python -m hatchling build --target wheel

# Needs uv. The output names packages and hashes, never an index.
COMPILE := uv pip compile --quiet --universal --python-version 3.11 --generate-hashes --no-header --no-annotate
lock:
	$(COMPILE) pyproject.toml --group build -o locks/run.txt
	$(COMPILE) pyproject.toml --all-extras --group build --group dev -c locks/run.txt -o locks/dev.txt
	$(COMPILE) --group bench -c locks/dev.txt -o locks/bench.txt

clean:
	rm -rf $(VENV) dist .*_cache .hypothesis

$(VENV)/.made:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Vulcan needs Python 3.11 or later: make PYTHON=/path/to/python")'
	@# Debian and Ubuntu ship venv without its copy of pip; the system's pip can stand in.
	@echo "Making a virtual environment in $(VENV) ..." >&2
	@$(PYTHON) -m venv $(VENV) || { $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install --quiet pip; }
	@touch $@

$(VENV)/.run: $(VENV)/.made locks/run.txt pyproject.toml
	@$(call install_locked,locks/run.txt)
	@echo "Installing Vulcan ..." >&2
	@$(INSTALL) --no-deps --no-build-isolation --editable .
	@touch $@

$(VENV)/.dev: $(VENV)/.run locks/dev.txt
	@$(call install_locked,locks/dev.txt)
	@touch $@

$(VENV)/.bench: $(VENV)/.dev locks/bench.txt
	@$(call install_locked,locks/bench.txt)
	@touch $@
