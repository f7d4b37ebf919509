# Each target installs what it needs, and says so. See scripts/need.
export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin

SUITE := target/cache-tests/node_modules/http-cache-tests

.PHONY: build demo test lint conformance faults bench bench-cluster bench-live bench-cost soak

build:
	@scripts/need build
	cargo build --release --locked

demo: build
	target/release/freshet demo $(ARGS)

test: lint $(SUITE)
	@scripts/need mediawiki etcd
	cargo test --locked --features servers

lint:
	@scripts/need build rustfmt clippy shellcheck
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- -D warnings
	shellcheck .ci/run scripts/need

conformance: $(SUITE)
	@scripts/need build
	cargo test --locked --features servers --test it public_suite -- --nocapture

$(SUITE):
	@scripts/need npm
	npm install --prefix target/cache-tests --no-audit --no-fund --ignore-scripts http-cache-tests@0.4.5

# The fault test that `make test` runs once, on many more seeds.
faults:
	@scripts/need build etcd
	FRESHET_FAULT_SEEDS=$(or $(SEEDS),20) cargo test --locked --features servers --test it cluster::faults -- --nocapture

bench: bench-live bench-cluster bench-cost

bench-cluster:
	@scripts/need build etcd
	cargo bench --locked --bench cluster

bench-live:
	@scripts/need build varnish
	cargo bench --locked --bench live_site

bench-cost:
	@scripts/need build varnish nginx haproxy wrk
	cargo bench --locked --bench cost -- $(PARTS)

SOAK_SECONDS ?= 600

soak:
	@scripts/need build
	cargo bench --locked --bench soak -- $(SOAK_SECONDS)
