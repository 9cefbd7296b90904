PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: install demo test test-long lint docs notebooks

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

demo: $(INSTALLED)
	$(BIN)/neuralpolar train model=nsc trainer.steps=3000 out=runs/demo/nsc overwrite=true
	$(BIN)/neuralpolar train model=neural_trellis trainer.steps=1000 out=runs/demo/neural_trellis overwrite=true
	$(BIN)/neuralpolar compare experiment=demo out=runs/demo/compare overwrite=true

test: $(INSTALLED)
	$(PYTEST) -m "not long"

test-long: $(INSTALLED)
	$(PYTEST) -m long

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

notebooks: $(INSTALLED)
	$(BIN)/python docs/tools/run_notebooks.py

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
