PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench accuracy

demo: .venv/has-test
	$(BIN)/qnnobs demo --out demo

test: .venv/has-test .venv/has-logs
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-bench .venv/has-logs
	$(BIN)/python -m benchmarks

accuracy: .venv/has-test
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.fixed_point

# One marker for each extra in pyproject.toml.
.venv/has-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
