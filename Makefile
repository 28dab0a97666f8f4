SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.ONESHELL:
.SILENT:
.PHONY: run build package test lint bench conformance

PROOFLINE := target/release/proofline

# Scans the sample image, or IMAGE. The sample advisories stay in a data directory of their own.
run: build
ifdef IMAGE
	$(PROOFLINE) scan "$$IMAGE"
else
	fixtures/sample/build target/sample/image target/sample/advisories
	export PROOFLINE_DATA=target/sample/data PROOFLINE_BROKERS=
	$(PROOFLINE) feeds import target/sample/advisories >/dev/null
	echo "Scanning the sample image. Its advisories are samples and describe no real flaw." >&2
	$(PROOFLINE) scan --offline oci:target/sample/image
	echo
	echo "To go on with this scan: export PATH=\"$$PWD/target/release:\$$PATH\" PROOFLINE_DATA=\"$$PWD/$$PROOFLINE_DATA\""
endif

build:
	scripts/setup build
	source scripts/environment
	cargo build --release --locked --package proofline --target-dir target

# A Debian package, which needs no Rust where it is installed.
package: build
	deploy/package $(PROOFLINE) target

# FEATURES=shared-data adds the tests that need PROOFLINE_SHARED and PROOFLINE_IMAGES.
test:
	scripts/setup test
	source scripts/environment
	if [[ -z $${PROOFLINE_TEST_BROKERS:-} && "$(FEATURES)" != *testcontainers* ]]; then
		export PROOFLINE_KAFKA_DIR=$$(mktemp -d)
		trap 'deploy/dev/kafka stop; rm -rf "$$PROOFLINE_KAFKA_DIR"' EXIT
	fi
	cargo test --workspace --locked --no-fail-fast --features "$(FEATURES)"

# ONLY names some of tests/end_to_end/benchmarks. A benchmark that misses its target fails after printing its figures.
bench:
	scripts/setup ci
	source scripts/environment
	: "$${PROOFLINE_SHARED:?name the public data}" "$${PROOFLINE_IMAGES:?name the layout of real images}"
	export PROOFLINE_KAFKA_DIR=$$(mktemp -d)
	trap 'deploy/dev/kafka stop; rm -rf "$$PROOFLINE_KAFKA_DIR"' EXIT
	cargo test --release --locked --package proofline --target-dir target --features shared-data --test end_to_end -- \
		--ignored --nocapture --test-threads 1 "benchmarks::$(ONLY)"

# Real cosign and a real Rekor server. Building them takes too long for CI.
conformance:
	scripts/setup ci
	source scripts/environment
	tests/conformance/install
	export PROOFLINE_KAFKA_DIR=$$(mktemp -d)
	trap 'deploy/dev/kafka stop; rm -rf "$$PROOFLINE_KAFKA_DIR"' EXIT
	cargo test --locked --package proofline --features shared-data --test end_to_end -- --ignored audit::conformance

lint:
	scripts/setup ci
	source scripts/environment
	scripts/lint
