PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint man bench

demo: .venv/base
	$(BIN)/prcli reconstruct --masks sample_data/cdp.h5 sample_data/intensities.tif -o sample_recon.h5 --overwrite
	$(BIN)/prcli compare sample_recon.h5 sample_data/truth.h5 --max-error 1e-4

test: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

# The same tests in an environment of its own, with the oldest libraries that pyproject.toml allows.
test-lowest: .venv/dev
	$(BIN)/pip install -q uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install -q --python .venv/lowest -e '.[dev]' --resolution lowest-direct
	OMP_NUM_THREADS=1 .venv/lowest/bin/pytest -q -n auto --maxprocesses 4

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

man: .venv/dev
	$(BIN)/python man/generate.py

bench: .venv/bench
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	@$(BIN)/python -m compileall -q prcli
	@touch $@

.venv/dev .venv/bench: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$(@F)]'
	@$(BIN)/python -m compileall -q prcli
	@touch $@
