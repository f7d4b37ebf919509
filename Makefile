# Each target installs what it needs, and says so. See scripts/need.
export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin

SUITE := target/cache-tests/node_modules/http-cache-tests

.PHONY: build demo test lint conformance bench bench-live bench-cost

build:
	@scripts/need build
	cargo build --release --locked

demo: build
	target/release/freshet demo $(ARGS)

test: lint $(SUITE)
	@scripts/need mediawiki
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

bench: bench-live bench-cost

bench-live:
	@scripts/need build varnish
	cargo bench --locked --bench live_site

bench-cost:
	@scripts/need build varnish nginx haproxy wrk
	cargo bench --locked --bench cost -- $(PARTS)
