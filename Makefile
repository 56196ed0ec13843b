PYTHON ?= python3
BIN := .venv/bin
GENERATE = PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m grpc_tools.protoc -Iproto --python_out=$(1) \
	--grpc_python_out=$(1) --mypy_out=quiet:$(1) --mypy_grpc_out=quiet:$(1) proto/scheduler/v1/scheduler.proto

.PHONY: demo test test-slow lint bench ns3 proto contract

demo: .venv/has-plot
	$(BIN)/swim-emulator run paper --slots 20000 --baseline max-age

test: .venv/has-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

test-slow: .venv/has-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m slow

lint: .venv/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	$(BIN)/buf breaking proto --against proto/released.binpb
	rm -rf build/generated && mkdir -p build/generated
	$(call GENERATE,build/generated)
	diff -r -x __init__.py -x __pycache__ build/generated/scheduler/v1 scheduler/v1 \
		|| { echo "The generated code is stale; run make proto."; exit 1; }

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ONLY)

ns3: .venv/has-plot
	$(BIN)/python integrations/ns3/compare.py $(CASES)

proto: .venv/has-lint
	$(call GENERATE,.)

# At a release: what `buf breaking` holds later versions to.
contract: .venv/has-lint
	$(BIN)/buf build proto --exclude-source-info --output proto/released.binpb

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed; name one with PYTHON=")'
	$(PYTHON) -m venv .venv

# The package with one of its extras.
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
