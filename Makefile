PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test slow lint docs

demo: $(VENV)/.installed
	$(VENV)/bin/fairocp compare heavy

# Many tests start Python anew, so the source is compiled once beforehand.
test: $(VENV)/.installed-test
	$(VENV)/bin/python -m compileall -q fairocp
	$(VENV)/bin/pytest -q -n auto --dist worksteal -m "not slow"

slow: $(VENV)/.installed-test
	$(VENV)/bin/pytest -q -n auto --dist worksteal -m slow

lint: $(VENV)/.installed-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.installed-test
	$(VENV)/bin/mkdocs build --strict

$(VENV)/.installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet -e .
	touch $@

$(VENV)/.installed-test: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet -e '.[test]'
	touch $@
