PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint wheel lowest bench docs

demo: .venv/installed  ## check every solver on one model, and write a report
	mkdir -p out
	$(BIN)/epidrift compare sir-vital --seed 1 --report out/sir-vital.html

# The tests compile some 150 small JAX programs, which XLA's older code generator does a third faster.
test: .venv/installed
	XLA_FLAGS=--xla_cpu_use_fusion_emitters=false $(BIN)/python -m pytest -n auto --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/installed  ## build the wheel, and try it with no extras outside the checkout
	$(BIN)/python -m build --wheel
	bash .ci/check-wheel $(PYTHON)

lowest:  ## try every verb on the lowest versions that pyproject.toml allows
	bash .ci/check-lowest $(PYTHON)

bench: .venv/installed
	$(BIN)/python -m benchmarks

docs: .venv/installed  ## rewrite the tables that are generated from the code
	$(BIN)/python docs/generate.py

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[all,dev]'
	touch $@
