PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SLOW := $(BIN)/pytest -q -m slow

.PHONY: demo tour test lint test-install test-released test-drivers test-long test-cgroup2 \
	test-systemd test-arm fuzz soak rig bench clean

demo: $(VENV)/.runtime
	$(BIN)/eih demo

tour: $(VENV)/.tour
	$(BIN)/python -m eih_agent.centre.tour

# Many tests wait on other processes, so more workers than cores pay.
test: $(VENV)/.dev
	$(BIN)/pytest -q -n 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# docs/testing.md says what each of the longer runs shows, and what it needs.
test-install: $(VENV)/.dev
	$(SLOW) tests/platforms

test-released: $(VENV)/.dev
	$(SLOW) -n 2 tests/released

test-drivers: $(VENV)/.dev
	$(SLOW) -s tests/firmware_bridge/drivers --ignore tests/firmware_bridge/drivers/test_guest.py

test-long: $(VENV)/.dev
	$(SLOW) tests/planning tests/study tests/system --ignore-glob '*systemd*'

test-cgroup2: $(VENV)/.dev build/guest
	EIH_GUEST_KERNEL=$$(ls build/guest/boot/vmlinuz-*) \
		$(SLOW) -s tests/firmware_bridge/drivers/test_guest.py

test-systemd: $(VENV)/.dev build/guest
	EIH_GUEST_KERNEL=$$(ls build/guest/boot/vmlinuz-*) $(SLOW) -s tests/system/test_systemd*.py

test-arm: $(VENV)/.dev
	PYTHON=$(BIN)/python tests/platforms/arm.sh

fuzz: $(VENV)/.dev
	PYTHONHASHSEED=0 $(BIN)/python -m tests.fuzz

soak: $(VENV)/.dev
	$(BIN)/python -m tests.bench.soak

rig: $(VENV)/.dev
	@$(BIN)/python -m tests.bench.rig

bench: $(VENV)/.bench
	$(BIN)/python -m tests.bench.planner
	$(BIN)/python -m tests.bench.daemon
	$(BIN)/python -m tests.bench.ground --users 16 10000
	$(BIN)/python -m tests.bench.missions

clean:
	rm -rf $(VENV) build *.egg-info .*_cache .hypothesis

build/guest:
	mkdir -p build
	cd build && apt-get download \
		$$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends/ {print $$2}')
	dpkg -x build/linux-image-*.deb $@

$(VENV)/.runtime: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: $(VENV)/.runtime
	$(BIN)/pip install -q -e '.[dev,ground,mavlink,serial,web,photos,zstd]'
	touch $@

$(VENV)/.bench: $(VENV)/.dev
	$(BIN)/pip install -q -e '.[bench]'
	touch $@

$(VENV)/.tour: $(VENV)/.runtime
	$(BIN)/pip install -q -e '.[web,photos]'
	touch $@
