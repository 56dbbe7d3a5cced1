BIN := .venv/bin

.PHONY: demo test lint docs bench setup-demo setup-dev setup-bench

demo: setup-demo
	$(BIN)/python examples/airfields.py

test: setup-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2

lint: setup-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m scripts.check_api

docs: setup-dev
	$(BIN)/mkdocs build --strict

bench: setup-bench
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.tmb

setup-demo setup-dev setup-bench: setup-%:
	@bash scripts/setup.sh $*
