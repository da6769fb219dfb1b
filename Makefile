PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
# NVIDIA's compiler needs no GPU, so the tests use it wherever it can be had.
CUDA := $(if $(filter Linux,$(shell uname)),.venv/cuda)
TOOLS := build/tools
PEERS := build/peers
LOWEST := build/lowest

# Only what is imported gets compiled, and it is kept: the tests start Python hundreds of times.
unexport PYTHONDONTWRITEBYTECODE

# glibc would give large arrays back to the system, and take fresh pages for the next: a tenth of the tests' time.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=1000000000

.PHONY: demo manual test test-slow test-cluster test-lowest test-gpu benchmark benchmark-gpu pins

demo: $(READY)
	@$(BIN)/python examples/demo/make_book.py build/demo
	@$(BIN)/lifecube run build/demo/run.toml --out build/demo/result.zarr --overwrite
	@$(BIN)/lifecube report build/demo/result.zarr --out build/demo/report.html --overwrite

manual: $(READY)
	$(BIN)/mkdocs serve --dev-addr 127.0.0.1:8000

test: $(READY) $(CUDA)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mkdocs build --quiet
	$(KEEP_MEMORY) $(BIN)/pytest -n 2 --dist worksteal --ignore tests/deployment -m "not slow"

# The longest studies of errors over many seeds, and the largest cases.
test-slow: $(READY)
	$(KEEP_MEMORY) $(BIN)/pytest -n 2 --dist worksteal --ignore tests/deployment -m slow

# The chart, S3, faults and the report, on real servers and a real browser. Needs Linux, micromamba and chromium.
test-cluster: $(READY) $(TOOLS)/ready
	PATH="$(CURDIR)/$(TOOLS)/bin:$$PATH" $(BIN)/pytest -n 2 --dist loadfile tests/deployment

# The cases and the GPU's own tests, on a real one.
test-gpu: $(READY) $(CUDA)
	LIFECUBE_TEST_GPU=1 $(BIN)/pytest tests/valuation/kernels/gpu tests/test_cases.py

benchmark-gpu: $(READY) $(CUDA)
	$(BIN)/python benchmarks/gpu.py

# The cases and the commands, on the lowest version of each library that pyproject.toml allows.
test-lowest: $(LOWEST)/ready
	$(LOWEST)/bin/pytest -n 2 --dist worksteal -m "not slow" -k "not wheel" \
		tests/test_cases.py tests/promises/test_stored_results.py $(addprefix tests/cluster/,cli intake queries report storage)

# lifecube against its peers, which get a Python of their own. Needs micromamba.
benchmark: $(READY) $(PEERS)/ready
	$(BIN)/python benchmarks/everyday.py
	$(BIN)/python benchmarks/against_peers.py $(PEERS)/bin/python
	$(BIN)/python benchmarks/against_lifelib_term.py $(PEERS)/bin/python

# Upgrade the development versions to the newest that pyproject.toml allows.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/pip install --quiet ".[dev,gpu]"
	build/pins/bin/pip freeze --all --exclude lifecube --exclude pip > build/pins/all.txt
	grep -iE 'cuda|nvidia' build/pins/all.txt > requirements-gpu.txt
	grep -viE 'cuda|nvidia' build/pins/all.txt > requirements-dev.txt

.venv/cuda: $(READY) requirements-gpu.txt
	$(BIN)/pip install --quiet --no-compile --constraint requirements-dev.txt -r requirements-gpu.txt
	@touch $@

$(READY): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -r requirements-dev.txt
	$(BIN)/pip install --quiet --no-deps --no-build-isolation -e .
	$(BIN)/lifecube compile
	@touch $@

$(LOWEST)/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct -e ".[s3]"
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) hypothesis jsonschema pytest pytest-xdist
	@touch $@

$(TOOLS)/ready:
	micromamba create --yes --quiet --prefix $(CURDIR)/$(TOOLS) --channel conda-forge \
		bubblewrap etcd kubernetes-client kubernetes-helm kubernetes-server openssl seaweedfs
	@touch $@

$(PEERS)/ready: benchmarks/peers/requirements.txt
	micromamba create --yes --quiet --prefix $(CURDIR)/$(PEERS) --channel conda-forge python=3.12 pip
	$(PEERS)/bin/pip install --quiet -r $<
	@touch $@
