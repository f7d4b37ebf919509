# Recording and alert rules for Freshet. They expect a scrape job named `freshet`.
groups:
  - name: freshet-ratios
    rules:
      - record: route:freshet_stale_hits:ratio_rate30m
        # Audits are few, so this one needs a longer window.
        expr: >-
          sum by (job, route) (rate(freshet_audited_hits_total{result="stale"}[30m]))
          / sum by (job, route) (rate(freshet_audited_hits_total{result=~"stale|current"}[30m]))
      - record: route:freshet_cacheable_requests:rate5m
        expr: sum by (job, route) (rate(freshet_requests_total{result!="pass"}[5m]))
      - record: route:freshet_old_hits:ratio_rate5m
        expr: >-
          sum by (job, route) (rate(freshet_requests_total{result="old_hit"}[5m]))
          / route:freshet_cacheable_requests:rate5m
      - record: route:freshet_hits:ratio_rate5m
        expr: >-
          sum by (job, route) (rate(freshet_requests_total{result=~"hit|stale"}[5m]))
          / route:freshet_cacheable_requests:rate5m
      - record: route:freshet_origin_fetches:rate5m
        expr: sum by (job, route) (rate(freshet_fetches_total{source="origin"}[5m]))

  - name: freshet-alerts
    rules:
      - alert: FreshetDown
        expr: up{job="freshet"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
      - alert: FreshetStaleHits
        # One stale audit among a handful is no evidence.
        expr: >-
          route:freshet_stale_hits:ratio_rate30m > 0.01
          and sum by (job, route) (increase(freshet_audits_total{result="stale"}[30m])) >= 5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of hits on {{ $labels.route }} are stale. Purge what changes, or set consistency.watch."
      - alert: FreshetOldHits
        expr: route:freshet_old_hits:ratio_rate5m > 0.1 and route:freshet_cacheable_requests:rate5m > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 10% of reads on {{ $labels.route }} wait after a change. Lower consistency.threshold."
      - alert: FreshetOriginFailing
        expr: >-
          sum by (job, route) (rate(freshet_fetch_errors_total[5m]))
          / route:freshet_origin_fetches:rate5m > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of origin fetches on {{ $labels.route }} fail."
      - alert: FreshetOriginAddressDown
        expr: min by (job, address) (freshet_origin_up) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The origin at {{ $labels.address }} is down."
      - alert: FreshetPurgesRefused
        expr: sum by (job, instance, reason) (increase(freshet_refused_purges_total[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused {{ $labels.reason }} purges, so pages may be stale. Its log says why."
      - alert: FreshetAcknowledgementsSlow
        expr: histogram_quantile(0.9, sum by (job, le) (rate(freshet_acknowledgement_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One purge in ten takes over a second."
      - alert: FreshetBackgroundDropped
        expr: rate(freshet_background_dropped_total[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops pushes. Raise the background limits, or consistency.threshold."
      - alert: FreshetConfigRefused
        expr: freshet_config_valid == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its config file, and would not start with it. Its log says why."
      - alert: FreshetLeaseLost
        expr: freshet_lease_held == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no lease. Check its way to etcd."
      - alert: FreshetChangesUnlogged
        expr: freshet_unlogged_changes > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} holds purges that etcd has not taken, so other nodes lack them."
      - alert: FreshetPeerDown
        expr: freshet_peers_up < freshet_cluster_nodes - 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach all of its peers. Check cluster.listen and the secret."
      - alert: FreshetEtcdLarge
        # Three quarters of etcd's default quota; follow --quota-backend-bytes if you set it.
        expr: max by (job) (freshet_etcd_size_bytes) > 0.75 * 2 * 1024 ^ 3
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "etcd nears its quota, at which it refuses purges. Compact and defragment it."
