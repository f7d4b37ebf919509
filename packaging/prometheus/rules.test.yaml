# `promtool test rules` runs these. Each alert is shown to fire, and to keep quiet near its edge.
rule_files: [rules.yaml]
evaluation_interval: 1m
tests:
  - name: the ratios leave out passes, unverifiable audits and peers
    interval: 1m
    input_series:
      - { series: 'freshet_requests_total{route="live", result="hit"}', values: 0+300x60 }
      - { series: 'freshet_requests_total{route="live", result="stale"}', values: 0+60x60 }
      - { series: 'freshet_requests_total{route="live", result="old_hit"}', values: 0+60x60 }
      - { series: 'freshet_requests_total{route="live", result="miss"}', values: 0+60x60 }
      - { series: 'freshet_requests_total{route="live", result="pass"}', values: 0+600x60 }
      - { series: 'freshet_audited_hits_total{route="live", result="stale"}', values: 0+60x60 }
      - { series: 'freshet_audited_hits_total{route="live", result="current"}', values: 0+180x60 }
      - { series: 'freshet_audited_hits_total{route="live", result="unverifiable"}', values: 0+600x60 }
      - { series: 'freshet_fetches_total{route="live", source="origin"}', values: 0+120x60 }
      - { series: 'freshet_fetches_total{route="live", source="peer"}', values: 0+600x60 }
    promql_expr_test:
      - expr: route:freshet_stale_hits:ratio_rate30m
        eval_time: 30m
        exp_samples:
          - { labels: 'route:freshet_stale_hits:ratio_rate30m{route="live"}', value: 0.25 }
      - expr: route:freshet_old_hits:ratio_rate5m
        eval_time: 30m
        exp_samples:
          - { labels: 'route:freshet_old_hits:ratio_rate5m{route="live"}', value: 0.125 }
      - expr: route:freshet_hits:ratio_rate5m
        eval_time: 30m
        exp_samples:
          - { labels: 'route:freshet_hits:ratio_rate5m{route="live"}', value: 0.75 }
      - expr: route:freshet_origin_fetches:rate5m
        eval_time: 30m
        exp_samples:
          - { labels: 'route:freshet_origin_fetches:rate5m{route="live"}', value: 2 }

  - name: stale hits need both a high ratio and enough audits
    interval: 1m
    input_series:
      - { series: 'freshet_audited_hits_total{route="live", result="stale"}', values: 0+100x60 }
      - { series: 'freshet_audited_hits_total{route="live", result="current"}', values: 0+900x60 }
      - { series: 'freshet_audits_total{route="live", result="stale"}', values: 0+1x60 }
      - { series: 'freshet_audited_hits_total{route="rare", result="stale"}', values: 0+10x60 }
      - { series: 'freshet_audited_hits_total{route="rare", result="current"}', values: 0+90x60 }
      - { series: 'freshet_audits_total{route="rare", result="stale"}', values: 0+0.1x60 }
      - { series: 'freshet_audited_hits_total{route="fine", result="stale"}', values: 0+100x60 }
      - { series: 'freshet_audited_hits_total{route="fine", result="current"}', values: 0+90000x60 }
      - { series: 'freshet_audits_total{route="fine", result="stale"}', values: 0+1x60 }
    alert_rule_test:
      - { alertname: FreshetStaleHits, eval_time: 10m, exp_alerts: [] }
      - alertname: FreshetStaleHits
        eval_time: 40m
        exp_alerts:
          - exp_labels: { route: live, severity: warning }
            exp_annotations:
              summary: "Over 1% of hits on live are stale. Purge what changes, or set consistency.watch."

  - name: old hits count only on a route with traffic
    interval: 1m
    input_series:
      - { series: 'freshet_requests_total{route="live", result="hit"}', values: 0+400x60 }
      - { series: 'freshet_requests_total{route="live", result="old_hit"}', values: 0+100x60 }
      - { series: 'freshet_requests_total{route="quiet", result="hit"}', values: 0+4x60 }
      - { series: 'freshet_requests_total{route="quiet", result="old_hit"}', values: 0+1x60 }
      - { series: 'freshet_requests_total{route="fine", result="hit"}', values: 0+950x60 }
      - { series: 'freshet_requests_total{route="fine", result="old_hit"}', values: 0+50x60 }
    alert_rule_test:
      - alertname: FreshetOldHits
        eval_time: 20m
        exp_alerts:
          - exp_labels: { route: live, severity: warning }
            exp_annotations:
              summary: "Over 10% of reads on live wait after a change. Lower consistency.threshold."

  - name: an origin fails
    interval: 1m
    input_series:
      - { series: 'freshet_fetches_total{route="live", source="origin"}', values: 0+100x30 }
      - { series: 'freshet_fetch_errors_total{route="live", kind="timeout"}', values: 0+1x10 30+20x19 }
      - { series: 'freshet_origin_up{route="live", address="app"}', values: 1x10 0x19 }
    alert_rule_test:
      - { alertname: FreshetOriginFailing, eval_time: 10m, exp_alerts: [] }
      - { alertname: FreshetOriginAddressDown, eval_time: 12m, exp_alerts: [] }
      - alertname: FreshetOriginFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { route: live, severity: critical }
            exp_annotations:
              summary: "Over 5% of origin fetches on live fail."
      - alertname: FreshetOriginAddressDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: { address: app, severity: warning }
            exp_annotations:
              summary: "The origin at app is down."

  - name: one refused purge is reported, and then forgotten
    interval: 1m
    input_series:
      - { series: 'freshet_refused_purges_total{instance="a", reason="forbidden"}', values: 0x5 1x30 }
    alert_rule_test:
      - { alertname: FreshetPurgesRefused, eval_time: 4m, exp_alerts: [] }
      - alertname: FreshetPurgesRefused
        eval_time: 8m
        exp_alerts:
          - exp_labels: { instance: a, reason: forbidden, severity: warning }
            exp_annotations:
              summary: "a refused forbidden purges, so pages may be stale. Its log says why."
      - { alertname: FreshetPurgesRefused, eval_time: 20m, exp_alerts: [] }

  - name: acknowledgements slow down
    interval: 1m
    input_series:
      - { series: 'freshet_acknowledgement_seconds_bucket{le="1"}', values: 0+10x10 105+5x19 }
      - { series: 'freshet_acknowledgement_seconds_bucket{le="5"}', values: 0+10x30 }
      - { series: 'freshet_acknowledgement_seconds_bucket{le="+Inf"}', values: 0+10x30 }
    alert_rule_test:
      - { alertname: FreshetAcknowledgementsSlow, eval_time: 15m, exp_alerts: [] }
      - alertname: FreshetAcknowledgementsSlow
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "One purge in ten takes over a second."

  - name: a node in trouble
    interval: 1m
    input_series:
      - { series: 'up{job="freshet", instance="a"}', values: 1x5 0x20 }
      - { series: 'up{job="other", instance="b"}', values: 0x25 }
      - { series: 'freshet_config_valid{instance="a"}', values: 1x5 0x20 }
      - { series: 'freshet_background_dropped_total{instance="a"}', values: 0x5 1+1x20 }
    alert_rule_test:
      - { alertname: FreshetDown, eval_time: 7m, exp_alerts: [] }
      - alertname: FreshetDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: { job: freshet, instance: a, severity: critical }
            exp_annotations:
              summary: "a does not answer scrapes."
      - { alertname: FreshetConfigRefused, eval_time: 7m, exp_alerts: [] }
      - alertname: FreshetConfigRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: "a refused its config file, and would not start with it. Its log says why."
      - { alertname: FreshetBackgroundDropped, eval_time: 7m, exp_alerts: [] }
      - alertname: FreshetBackgroundDropped
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: "a drops pushes. Raise the background limits, or consistency.threshold."

  - name: a blip is ridden out, and a node that stays cut off is not
    interval: 1m
    input_series:
      - { series: 'freshet_lease_held{instance="a"}', values: 1 0 1 1 0x10 }
      - { series: 'freshet_unlogged_changes{instance="a"}', values: 0 3 0 0 3x10 }
      - { series: 'freshet_cluster_nodes{instance="a"}', values: 3x14 }
      - { series: 'freshet_peers_up{instance="a"}', values: 2 1 2 2 1x10 }
    alert_rule_test:
      - { alertname: FreshetLeaseLost, eval_time: 1m, exp_alerts: [] }
      - alertname: FreshetLeaseLost
        eval_time: 12m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: "a has no lease. Check its way to etcd."
      - { alertname: FreshetChangesUnlogged, eval_time: 1m, exp_alerts: [] }
      - alertname: FreshetChangesUnlogged
        eval_time: 12m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: "a holds purges that etcd has not taken, so other nodes lack them."
      - { alertname: FreshetPeerDown, eval_time: 1m, exp_alerts: [] }
      - alertname: FreshetPeerDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: "a cannot reach all of its peers. Check cluster.listen and the secret."

  - name: etcd grows, and is reported once for the cluster
    interval: 1m
    input_series:
      - { series: 'freshet_etcd_size_bytes{instance="a"}', values: 0+100000000x30 }
      - { series: 'freshet_etcd_size_bytes{instance="b"}', values: 0+100000000x30 }
    alert_rule_test:
      - { alertname: FreshetEtcdLarge, eval_time: 16m, exp_alerts: [] }
      - alertname: FreshetEtcdLarge
        eval_time: 23m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "etcd nears its quota, at which it refuses purges. Compact and defragment it."
