PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal
GPU_PARTS := backends,simulation

.PHONY: install demo test test-long test-device test-auto gpu-check lint docs notebooks tables

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

# A training takes one core. The other trains the trellis and tries it, which compiles its kernels.
demo: $(INSTALLED)
	mkdir -p runs/demo
	($(BIN)/neuralpolar train model=neural_trellis trainer.steps=1000 out=runs/demo/neural_trellis overwrite=true && \
	OMP_NUM_THREADS=1 $(BIN)/neuralpolar compare experiment=demo checkpoint=runs/demo/neural_trellis/model.safetensors \
		code.n=512 max_frames=1000 out=runs/demo/trial overwrite=true > /dev/null) > runs/demo/trellis.log 2>&1 & \
	$(BIN)/neuralpolar train model=nsc trainer.steps=1500 out=runs/demo/nsc overwrite=true; \
	first=$$?; wait $$!; second=$$?; cat runs/demo/trellis.log; test $$first$$second = 00
	$(BIN)/neuralpolar compare experiment=demo out=runs/demo/compare overwrite=true

test: $(INSTALLED)
	$(PYTEST) -m "not long"

test-long: $(INSTALLED)
	$(PYTEST) -m long

test-device: $(INSTALLED)
	$(PYTEST) tests/on_device

# The quick tests as they go beside a GPU: `device=auto` takes the stand-in.
test-auto: $(INSTALLED)
	AUTO_DEVICE=standin $(PYTEST) -m "not long"

# For a machine with a GPU. DEVICE=mps takes Apple's.
gpu-check: export DEVICE ?= cuda
gpu-check: $(INSTALLED)
	$(BIN)/python -c "import sys, neuralpolar.devices as d; sys.tracebacklimit = 0; d.as_device('$(DEVICE)')"
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[bench]'
	$(PYTEST) -m "not long" -k "not numba" tests/backends tests/decoding/test_devices.py tests/on_device; tests=$$?; \
	$(BIN)/neuralpolar bench device=$(DEVICE) "parts=[$(GPU_PARTS)]" out=runs/gpu-check overwrite=true && \
	echo "the tables are in runs/gpu-check/tables.md" && exit $$tests

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

tables: $(INSTALLED)
	$(BIN)/python docs/tools/tables.py

notebooks: $(INSTALLED)
	$(BIN)/python docs/tools/run_notebooks.py

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
