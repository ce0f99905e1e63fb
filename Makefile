# Every target sets up what it needs in .venv, from the pinned requirements.
PYTHON ?= python3
SHARED ?= ../shared
BIN := $(CURDIR)/.venv/bin
READY := .venv/.ready
export PATH := $(BIN):$(PATH)
export PYTHONPATH := tests

.PHONY: demo install test lint reference test-slurm bench bench-accuracy bench-size bench-sdr bench-growth bench-pages faults layout pin

demo: $(READY)
	$(BIN)/fringetrack demo demo

install: $(READY)

test: $(READY)
	$(BIN)/python -m compileall -q workflow
	$(BIN)/pytest -n auto --dist loadscope -rs

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakefmt --check Snakefile workflow/rules
	$(BIN)/snakemake --lint

reference: $(READY)
	$(BIN)/python tests/reference/score_sets.py $(SHARED) $(SETS)

test-slurm: $(READY)
	tests/slurm/with_cluster.sh pytest -m slurm tests/slurm

bench: $(READY)
	$(BIN)/python tests/benchmarks/speed.py

bench-accuracy: $(READY)
	$(BIN)/python tests/benchmarks/accuracy.py

bench-size: $(READY)
	$(BIN)/python tests/benchmarks/size.py

bench-sdr: $(READY)
	$(BIN)/python tests/benchmarks/sdr.py $(SHARED)

bench-growth: $(READY)
	$(BIN)/python tests/benchmarks/growth.py

bench-pages: $(READY)
	$(BIN)/python tests/benchmarks/pages.py

faults: $(READY)
	$(BIN)/python tests/faults/break_and_test.py

layout: $(READY)
	$(BIN)/python tests/manual/layout.py

pin: $(READY)
	$(BIN)/uv pip compile --quiet --no-header --no-annotate --universal --python-version 3.11 --all-extras pyproject.toml -o requirements.txt

$(READY): requirements.txt pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	test -x $(BIN)/uv || $(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -r requirements.txt -e .
	$(BIN)/python -m compileall -q workflow
	touch $@
