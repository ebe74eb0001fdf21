PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint wheel lowest bench docs

demo: .venv/installed  ## check every solver on one model, and write a report
	mkdir -p out
	$(BIN)/epidrift compare sir-vital --seed 1 --report out/sir-vital.html

# The tests compile some 150 small JAX programs. XLA's older emitters, on one thread, take half as long.
XLA := --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 \
	--xla_cpu_multi_thread_eigen=false

test: .venv/installed
	XLA_FLAGS="$(XLA)" $(BIN)/python -m pytest -n auto --dist worksteal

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
