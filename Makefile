PYTHON ?= python3
VENV ?= .venv
VLLM_VENV ?= build/vllm
INSTALL = $(VENV)/bin/python -m pip install --quiet --no-compile --constraint constraints.txt

OLDEST_TORCH = $(shell sed -n 's/.*"torch>=\([0-9.]*\)".*/\1/p' pyproject.toml)
TORCHES ?= torch==$(OLDEST_TORCH) torch

.PHONY: demo test test-vllm lint docs compat

demo: $(VENV)/.base
	$(VENV)/bin/python examples/demo.py

test: $(VENV)/.dev
	$(VENV)/bin/python -m pytest $(ARGS)

# Outside CI. vLLM's official wheel runs on a CPU, on the platform in tests/in_vllm/platform.
test-vllm: $(VLLM_VENV)/.ready
	$(VLLM_VENV)/bin/python -m pytest tests/in_vllm $(ARGS)

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

docs: $(VENV)/.dev
	$(VENV)/bin/mkdocs build --strict

# Outside CI, as each torch is a download of several GB. uv resolves them without our constraints.
compat: $(VENV)/.base
	$(INSTALL) uv
	for torch in $(TORCHES); do \
		$(VENV)/bin/uv venv --quiet --clear --python $(VENV)/bin/python build/compat && \
		$(VENV)/bin/uv pip install --quiet --python build/compat "$$torch" --editable ".[images,serve]" \
			hypothesis peft pytest pytest-xdist && \
		build/compat/bin/python -c "import torch; print('torch', torch.__version__)" && \
		OMP_NUM_THREADS=1 build/compat/bin/python -m pytest -q -n 2 --dist worksteal -m "not trained" \
			tests/hf tests/core tests/calibration tests/policies $(ARGS) || exit 1; \
	done

$(VENV)/.base: pyproject.toml constraints.txt
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(INSTALL) --editable ".[dev]"
	touch $@

$(VLLM_VENV)/.ready: VENV = $(VLLM_VENV)
$(VLLM_VENV)/.ready: pyproject.toml constraints.txt tests/in_vllm/requirements.txt
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --no-deps --requirement tests/in_vllm/requirements.txt
	$(INSTALL) --no-warn-conflicts --editable . --editable tests/in_vllm/platform hypothesis pytest
	touch $@
