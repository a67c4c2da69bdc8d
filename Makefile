PYTHON ?= python3
SEED ?= 0
VENV := .venv
INSTALL := $(VENV)/bin/pip install --quiet --no-compile
READY := $(VENV)/.installed

export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
unexport PYTHONDONTWRITEBYTECODE
export OMP_NUM_THREADS := 1
export MLFLOW_DISABLE_TELEMETRY := true
export DVC_NO_ANALYTICS := true

.PHONY: install run test pytest lint params ui bench validate paper gpu-check lock

# DVC fills in the lock's stub, which is no change to the project.
run: $(READY)
	@git update-index --assume-unchanged dvc.lock 2>/dev/null || true
	$(VENV)/bin/dvc repro

install: $(READY)

# The type checker uses one core, so the tests start beside it.
test: $(READY)
	@$(MAKE) --no-print-directory --jobs=2 lint pytest

pytest: $(READY)
	$(VENV)/bin/pytest -n 2 --dist worksteal

lint: $(READY)
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/lint-imports
	$(VENV)/bin/mypy

# params.yaml from conf/.
params: $(READY)
	$(VENV)/bin/python pipeline/params.py

ui: $(READY)
	@echo "The runs are at http://127.0.0.1:5000/#/experiments/1/runs?workflowType=machine_learning"
	$(VENV)/bin/mlflow ui --backend-store-uri sqlite:///mlflow.db

bench: $(READY)
	$(VENV)/bin/python benchmarks/speed.py

validate: $(READY)
	$(VENV)/bin/python benchmarks/validate.py --seed $(SEED)

paper: $(READY)
	$(VENV)/bin/python benchmarks/paper.py

# This installs nothing, so that it also runs on a bare GPU machine, with that machine's PyTorch.
gpu-check:
	PYTHONPATH="src$${PYTHONPATH:+:$$PYTHONPATH}" $(PYTHON) benchmarks/gpu_check.py

# Pin what .venv holds. PyTorch's own GPU libraries differ by platform, and it pins them itself.
lock: $(READY)
	$(VENV)/bin/pip freeze --exclude-editable | sed 's/+.*//' | grep -Ev '^(nvidia-|cuda-|triton)' > requirements.lock

# A recent pip reads the index much faster. Modules are compiled on first use, as most are never imported.
# The last install adds whatever this platform needs beyond the lock. Then the kernels are compiled.
$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet pip==26.3.1
	$(INSTALL) --no-deps --requirement requirements.lock
	$(INSTALL) --constraint requirements.lock --editable .
	$(VENV)/bin/python -m osmhedge.kernels
	touch $@
