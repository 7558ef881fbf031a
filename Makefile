# Needs Python 3.11 or later and Rust. Everything else goes into .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export VIRTUAL_ENV := $(CURDIR)/.venv
export PYO3_PYTHON := $(BIN)/python

.PHONY: build demo test test-arm lint bench dist clean

demo: build
	$(BIN)/motes robot

# --workspace keeps the features of `build`, so that the core is not compiled again.
test: .venv/has-test build
	cargo test --release --locked --workspace
	$(BIN)/pytest -q -n 2

# The core's tests on the NEON level, under emulation. On Debian, first:
#   dpkg --add-architecture arm64 && apt-get update && apt-get install --no-install-recommends \
#     rustc-web libstd-rust-web-dev:arm64 gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user-static
test-arm:
	MOTES_EMULATED=1 RUSTC=/usr/bin/rustc \
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64-static \
	cargo test --release --locked -p motes-core --target aarch64-unknown-linux-gnu \
		--target-dir target/arm --test math --test random --test tape --test gaussian

lint: .venv/has-lint build
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	$(BIN)/python rust/notices.py | diff - THIRD-PARTY-NOTICES

# For one file or workload: make bench ONLY="-k radar"
# The particles package asks for numpy 1, but what the benchmarks use of it works with numpy 2.
bench: .venv/has-bench build
	$(BIN)/pip install -q --no-deps particles==0.4
	$(BIN)/pytest benches $(ONLY)

# The sdist, and from it a Linux wheel that zig links against glibc 2.17.
dist: .venv/has-dist
	PATH="$(BIN):$$PATH" maturin build --release --locked --sdist --strip --zig \
		--compatibility manylinux2014 --out dist

build: .venv/has-maturin
	$(BIN)/maturin develop --release --locked

.venv/has-maturin:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --upgrade "pip>=25.1" "maturin>=1.9.4,<2"
	touch $@

.venv/has-%: pyproject.toml | .venv/has-maturin
	$(BIN)/pip install -q --group $*
	touch $@

clean:
	rm -rf .venv dist target python/motes/*.so
