# Every setting at its default. Only `origin` is required; docs/configuration.md is the reference.

origin: http://127.0.0.1:3000   # the site
listen: 127.0.0.1:8080          # one address or a list; `:8080` is every interface
threads: auto                   # one for each core
trusted_proxies: []             # load balancers whose X-Forwarded-* headers are believed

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

consistency:
  mode: auto                    # auto | ttl | invalidate | push
  rule: both                    # su | fei | both | either | share | residence
  threshold: 1                  # the one dial: lower means fewer waits and more fetches
  epsilon: -0.3                 # Fei's exponent; it matters only in a cluster
  price: 1                      # what a wait costs on this route, against the others
  rebound: 2s                   # look again if a purge came before its commit
  max_stale: 0s                 # above 0, a burst of changes costs one fetch in this time
  soft_stale: 30s               # how long a soft purge lets the old copy be served
  swap_within: 0s               # above 0, refresh hot copies first, then acknowledge
  watch: off                    # or an interval: poll hot pages for changes nobody announces

audit:                          # measures the stale-hit ratio against the origin
  sample: 0.01
  max_per_second: 2

background:                     # limits on pushes, refreshes and polls
  max_per_second: 200
  max_concurrent: 16

timeouts:
  connect: 3s
  response: 30s

log:
  access: off                   # or a file; `freshet simulate --log` replays it

# A route takes a host, a path prefix or both, and may override origin, origin_host, cache,
# consistency, audit and timeouts.
routes: []
#  - name: scores
#    host: www.example.com
#    path: /live/
#    consistency: { threshold: 0.25, swap_within: 250ms }
