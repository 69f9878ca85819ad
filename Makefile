PYTHON ?= python3
BIN := .venv/bin
UQFLOW := $(BIN)/uqflow
# Tests run in parallel processes, so each keeps to one thread.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest

.PHONY: install demo test test-demo test-slurm test-gpu lint validate bench clean
.DELETE_ON_ERROR:

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[vendor,cluster,dev]'
	touch $@

demo: install
	mkdir -p build/demo
	$(UQFLOW) mri-ut sample_data/mri-pipe.h5 -o build/demo/mri.h5 --overwrite
	$(UQFLOW) ptv-uq sample_data/vortex-ring.h5 --config configs/ptv.toml -o build/demo/ptv.h5 --overwrite
	$(UQFLOW) piv-pressure sample_data/lamb-oseen.h5 --config configs/piv.toml -o build/demo/piv.h5 --overwrite
	$(UQFLOW) mri-ut sample_data/womersley.h5 -o build/demo/vessel-flow.h5 --overwrite --no-report --quiet
	$(UQFLOW) piv-pressure build/demo/vessel-flow.h5 --config configs/vessel.toml -o build/demo/vessel-pressure.h5 --overwrite
	$(UQFLOW) derive build/demo/vessel-flow.h5 wall-shear --density 1060 --kinematic-viscosity 3.3e-6 -o build/demo/wall-shear.h5 --overwrite
	@echo "Open the reports in a browser:"
	@printf '  %s\n' "$(CURDIR)"/build/demo/*.html

test: install
	$(PYTEST) -q -n auto --maxprocesses 4 --dist loadfile

test-demo: demo
	$(PYTEST) -q tests/demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports

validate: install
	$(PYTEST) -q -rP -n auto tests/validation

bench: install
	$(BIN)/python -m tests.benchmarks $(ONLY)

# Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
test-slurm: install
	$(PYTEST) -v tests/slurm

test-gpu: install
	UQFLOW_REQUIRE_GPU=1 $(PYTEST) -q tests/gpu
	$(BIN)/python -m tests.benchmarks gpu.

clean:
	rm -rf build

include docs/reproduce/rules.mk
