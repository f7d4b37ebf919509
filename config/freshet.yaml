# yaml-language-server: $schema=freshet.schema.json
# Every setting at its default. Only `origin` is required; docs/configuration.md is the reference.

origin: http://127.0.0.1:3000   # the site; or a list, of which the first that is up is used
listen: 127.0.0.1:8080          # one address or a list; `:8080` is every interface
threads: auto                   # one for each core
trusted_proxies: []             # load balancers whose X-Forwarded-* headers are believed

# tls:
#   listen: :443                # HTTP/2 and HTTP/1.1
#   certificates:               # chosen by SNI; the first is the fallback
#     - { cert_file: example.com.crt, key_file: example.com.key }
#   redirect: false             # `true`, or a port, sends visitors from http to https

origin_tls:                     # for an https origin
  ca_file: off                  # or a PEM file, in place of the system's authorities
  server_name: off              # or the name to verify, in place of the URL's host

origin_health:
  path: off                     # or a path that answers 2xx or 3xx while an address is fit
  interval: 2s

admin:
  listen: 127.0.0.1:8081        # purges, explain, metrics and the status page
  # token_file: admin.token     # needed to listen beyond loopback

cache:
  memory: 256MiB                # overhead included
  max_object: 16MiB             # larger responses stream through
  stale_if_down: 1h             # how long an expired copy may stand in for a dead origin
  default_lifetime: off         # for responses that state none
  client_reload: ignore         # `revalidate` lets a browser's reload reach the origin

purge:
  allow: []                     # who may send PURGE and BAN to `listen`, e.g. [127.0.0.1, 10.0.0.0/8]
  covers_query: false           # `true` lets a purge of /post cover /post?page=2
  on_write: []                  # requests that edit the site, and so purge; see docs/freshness.md

consistency:
  mode: auto                    # auto | ttl | invalidate | push
  rule: both                    # su | fei | both | either | share | residence
  threshold: 1                  # the one dial: lower means fewer waits and more fetches
  epsilon: -0.3                 # Fei's exponent; it matters only in a cluster
  price: 1                      # what a wait costs on this route, against the others
  rebound: 2s                   # look again this long after a purge, which may have come mid-save
  max_stale: 0s                 # above 0, a burst of changes costs one fetch in this time
  soft_stale: 30s               # how long a soft purge lets the old copy be served
  swap_within: 0s               # above 0, refresh hot copies first, then acknowledge
  stale_target: off             # or a share such as 2%: check pages often enough to hold it
  watch: off                    # or an interval: poll hot pages for changes nobody announces

audit:                          # measures the stale-hit ratio against the origin
  sample: 0.01
  max_per_second: 2

background:                     # limits on pushes, refreshes, polls and checks
  max_per_second: 200
  max_concurrent: 16

timeouts:
  connect: 3s
  response: 30s

clients:
  max_connections: 50000        # past this, idle and then slow connections make way
  head_timeout: 10s             # for a TLS handshake, and for a request's head
  idle_timeout: 75s             # between requests
  stall_timeout: 30s            # for any progress on a body

log:
  format: text                  # text | json
  level: info                   # error | warn | info | debug
  access: off                   # or a file; `freshet simulate --log` replays it

# cluster:                      # see docs/cluster.md
#   etcd: [http://10.0.0.5:2379]
#   node: edge-1
#   listen: 10.0.0.1:8082       # for peers
#   secret_file: cluster.secret

# A route takes a host, a path prefix or both, and may override origin, origin_host, origin_tls,
# origin_health, cache, consistency, audit and timeouts.
routes: []
#  - name: scores
#    host: www.example.com
#    path: /live/
#    consistency: { threshold: 0.25, swap_within: 250ms }
