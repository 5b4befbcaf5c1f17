PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
READY = $(VENV)/.ready
# One worker a core, each on a single thread.
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal \
	--quick-jit

.PHONY: demo test test-slow verify lint format notebooks bench bench-molecules bench-workflows bench-crystals \
	bench-cores bench-gpu bench-surfaces bench-spinors bench-hybrids bench-response bench-acwf stress

demo: $(READY)
	$(BIN)/edft-jax paper
	$(BIN)/edft-jax run examples/aluminium.cif --cutoff 300eV --kpts 8 8 8 --temperature 0.1eV

test: $(READY)
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m "slow and not verify"

verify: $(READY)
	$(PYTEST) -m verify

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(READY)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

notebooks: $(READY)
	$(BIN)/python notebooks/refresh.py notebooks/*.ipynb

# Each begins with nothing compiled.
bench bench-molecules bench-crystals: export EDFT_JAX_CACHE = off

bench: $(READY)
	$(BIN)/python -m benchmarks.gradients
	$(BIN)/python -m benchmarks.paper
	$(BIN)/python -m benchmarks.alternatives
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.derivatives

bench-molecules: $(READY)
	$(BIN)/python -m benchmarks.molecules
	$(BIN)/python -m benchmarks.diatomics

# Needs pw.x.
bench-workflows: $(READY)
	$(BIN)/python -m benchmarks.workflows jobs
	$(BIN)/python -m benchmarks.workflows examples
	$(BIN)/python -m benchmarks.workflows caches
	$(BIN)/python -m benchmarks.workflows drift

# These two need pw.x and mpirun, and download PseudoDojo. INPUTS may name more inputs of pw.x.
bench-cores: $(READY)
	$(BIN)/python -m benchmarks.commands --gain mg4 al48 al108 $(INPUTS)
	$(BIN)/python -m benchmarks.frames
	$(BIN)/python -m benchmarks.levels si2 cu1

bench-gpu: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[cuda]"
	$(BIN)/python -m benchmarks.commands --gpu cu1 tio2_6 mg4
	$(BIN)/python -m benchmarks.commands --gpu pt12_co al108 si216 al256 $(INPUTS)
	$(BIN)/python -m benchmarks.commands --gpu --alone al512
	$(BIN)/python -m benchmarks.crystals kernel --cases al108 al4_displaced
	$(BIN)/python -m benchmarks.frames --serial

# Needs pw.x and abinit.
bench-crystals: $(READY)
	$(BIN)/python -m benchmarks.crystals speed --cases al32_rattled al_slab al4_displaced fe_bcc
	$(BIN)/python -m benchmarks.crystals speed --peers qe --cases cu fe nb ti
	$(BIN)/python -m benchmarks.crystals speed --peers qe --cases \
		al_slab6 al_slab12 al_slab24 si_rod2 si_rod8 mn3si fe2mnal
	$(BIN)/python -m benchmarks.hard
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.crystals kernel --cases al32_rattled al4_displaced

# Needs pw.x and abinit, and downloads PseudoDojo.
bench-surfaces: $(READY)
	for table in dispersion meta tpss work potential; do $(BIN)/python -m benchmarks.surfaces $$table; done

# These two need pw.x and quantum-espresso-data, and download PseudoDojo.
bench-spinors: $(READY)
	for table in cases random; do $(BIN)/python -m benchmarks.spinors $$table; done

bench-hybrids: $(READY)
	for table in accuracy time; do $(BIN)/python -m benchmarks.hybrids $$table; done

# Needs pw.x, ph.x and quantum-espresso-data.
bench-response: $(READY)
	for table in gamma zone dielectric differences; do $(BIN)/python -m benchmarks.response $$table; done

# Downloads PseudoDojo, and takes about two hours.
bench-acwf: $(READY)
	$(BIN)/python -m benchmarks.acwf elements
	$(BIN)/python -m benchmarks.acwf curves --figure docs/acwf.png

stress: $(READY)
	$(BIN)/python -m benchmarks.stress_grids
	$(BIN)/python -m benchmarks.stress_crystals

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
