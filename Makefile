# Needs Python 3.11 or later, pip and make. Everything else goes into .venv.
PYTHON ?= python3
CORES ?= all
export PATH := $(CURDIR)/.venv/bin:$(PATH)
INSTALL = .venv/bin/pip install --quiet --disable-pip-version-check --no-deps --no-compile
HALVES = awk '/==/ {half[NR % 2] = half[NR % 2] " " $$1} END {print half[0]; print half[1]}' requirements.lock

.PHONY: setup quick test test-slow test-all lint docs dist lock

setup: .venv/installed

# pip works on one core, so a new .venv takes half the packages each from two. The pass after them has the last word.
# pip would also compile the packages' own tests. A file that fails to compile is only slower to load.
.venv/installed: requirements.lock pyproject.toml
	test -x .venv/bin/pip || { $(PYTHON) -m venv .venv && { $(HALVES) | xargs -P 2 -L 1 $(INSTALL) || true; }; }
	$(INSTALL) --requirement requirements.lock
	-.venv/bin/python -W ignore -m compileall -qq -j 0 -x '/(tests|typeshed)/' .venv/lib
	.venv/bin/pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation --editable .
	touch $@

.venv/docs-installed: requirements-docs.lock | setup
	$(INSTALL) --requirement requirements-docs.lock
	touch $@

quick: setup
	.venv/bin/snakemake --cores $(CORES) --configfile config/quick.yaml

test: setup
	.venv/bin/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow"

# A file's tests stay in one process, since they share their runs, and the cluster's tests share its port.
test-slow: setup
	.venv/bin/pytest --numprocesses 2 --dist loadfile --durations 10 -m slow

test-all: test
	$(MAKE) test-slow

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/snakefmt --check Snakefile workflow
	.venv/bin/snakemake --lint

docs: .venv/docs-installed
	.venv/bin/python docs/site/build.py

dist: .venv/docs-installed
	rm -rf dist
	.venv/bin/python -m build --no-isolation --quiet
	.venv/bin/twine check --strict dist/*
	.venv/bin/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

lock:
	$(PYTHON) -m venv --clear build/lock
	build/lock/bin/pip install --quiet --editable ".[desi,dev]"
	(head -n 1 requirements.lock; build/lock/bin/pip freeze --exclude-editable) > build/requirements.lock
	build/lock/bin/pip install --quiet --constraint build/requirements.lock --editable ".[docs,publish]"
	(head -n 1 requirements-docs.lock; build/lock/bin/pip freeze --exclude-editable \
		| grep -vxFf build/requirements.lock) > build/requirements-docs.lock
	mv build/requirements.lock build/requirements-docs.lock .
