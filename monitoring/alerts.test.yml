# promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  # One failed scrape is not enough.
  - interval: 1m
    input_series:
      - {series: 'up{job="respgate", instance="a"}', values: 1 0 1 1 0x3 1x3}
      - {series: 'up{job="respgate", instance="b"}', values: 1x10}
      - {series: 'up{job="other", instance="c"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: RespgateDown, exp_alerts: []}
      - eval_time: 6m
        alertname: RespgateDown
        exp_alerts:
          - exp_labels: {severity: critical, job: respgate, instance: a}
            exp_annotations:
              summary: a does not answer Prometheus.
      - {eval_time: 9m, alertname: RespgateDown, exp_alerts: []}

  # The job has another name until it is renamed.
  - interval: 1m
    input_series:
      - {series: 'up{job="proxy", instance="a"}', values: 1x10 stale}
      - {series: 'up{job="respgate", instance="a"}', values: _x10 1x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: RespgateNotScraped, exp_alerts: []}
      - eval_time: 6m
        alertname: RespgateNotScraped
        exp_alerts:
          - exp_labels: {severity: warning, job: respgate}
            exp_annotations:
              summary: No job is called respgate, so nothing tells when a proxy is down.
      - {eval_time: 12m, alertname: RespgateNotScraped, exp_alerts: []}

  # A quick failover is not enough.
  - interval: 1m
    input_series:
      - {series: 'respgate_ready{job="respgate", instance="a"}', values: 1 0 1 1 0x3 1x3}
      - {series: 'respgate_ready{job="respgate", instance="b"}', values: 1x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: RespgateNotReady, exp_alerts: []}
      - eval_time: 6m
        alertname: RespgateNotReady
        exp_alerts:
          - exp_labels: {severity: critical, job: respgate, instance: a}
            exp_annotations:
              summary: a cannot reach its upstream, or its policy is stale.
      - {eval_time: 9m, alertname: RespgateNotReady, exp_alerts: []}

  # Old rejections do not count.
  - interval: 1m
    input_series:
      - {series: 'respgate_rejected_clients_total{job="respgate", instance="a"}', values: 0x9 1x40}
      - {series: 'respgate_rejected_clients_total{job="respgate", instance="b"}', values: 7x50}
    alert_rule_test:
      - {eval_time: 9m, alertname: RespgateClientsRejected, exp_alerts: []}
      - eval_time: 11m
        alertname: RespgateClientsRejected
        exp_alerts:
          - exp_labels: {severity: critical, job: respgate, instance: a}
            exp_annotations:
              summary: a turns connections away at --maxclients.
      - {eval_time: 30m, alertname: RespgateClientsRejected, exp_alerts: []}

  # One restart of the upstream, which ends many connections at once, is not enough.
  - interval: 1m
    input_series:
      - {series: 'respgate_upstream_errors_total{job="respgate", instance="a"}', values: 0+6x30}
      - {series: 'respgate_upstream_errors_total{job="respgate", instance="b"}', values: 0x13 200x17}
    alert_rule_test:
      - {eval_time: 8m, alertname: RespgateUpstreamErrors, exp_alerts: []}
      - eval_time: 16m
        alertname: RespgateUpstreamErrors
        exp_alerts:
          - exp_labels: {severity: warning, job: respgate, instance: a}
            exp_annotations:
              summary: The upstream connections of a keep failing or timing out.

  # Two batches in a hundred are slow at a, one in a thousand at b, and c is idle.
  - interval: 1m
    input_series:
      - {series: 'respgate_upstream_latency_seconds_bucket{job="respgate", instance="a", le="0.1"}', values: 0+980x20}
      - {series: 'respgate_upstream_latency_seconds_bucket{job="respgate", instance="a", le="0.25"}', values: 0+1000x20}
      - {series: 'respgate_upstream_latency_seconds_bucket{job="respgate", instance="a", le="+Inf"}', values: 0+1000x20}
      - {series: 'respgate_upstream_latency_seconds_bucket{job="respgate", instance="b", le="0.1"}', values: 0+999x20}
      - {series: 'respgate_upstream_latency_seconds_bucket{job="respgate", instance="b", le="0.25"}', values: 0+1000x20}
      - {series: 'respgate_upstream_latency_seconds_bucket{job="respgate", instance="b", le="+Inf"}', values: 0+1000x20}
      - {series: 'respgate_upstream_latency_seconds_bucket{job="respgate", instance="c", le="0.1"}', values: 0+0x20}
      - {series: 'respgate_upstream_latency_seconds_bucket{job="respgate", instance="c", le="0.25"}', values: 0+0x20}
      - {series: 'respgate_upstream_latency_seconds_bucket{job="respgate", instance="c", le="+Inf"}', values: 0+0x20}
    alert_rule_test:
      - {eval_time: 8m, alertname: RespgateUpstreamSlow, exp_alerts: []}
      - eval_time: 16m
        alertname: RespgateUpstreamSlow
        exp_alerts:
          - exp_labels: {severity: warning, job: respgate, instance: a}
            exp_annotations:
              summary: Over 1% of the batches that a sends take more than 100 ms.

  # b has always stood before a replica.
  - interval: 1m
    input_series:
      - {series: 'respgate_upstream_is_primary{job="respgate", instance="a"}', values: 1x4 0x5 1x3}
      - {series: 'respgate_ready{job="respgate", instance="a"}', values: 1x14}
      - {series: 'respgate_upstream_is_primary{job="respgate", instance="b"}', values: 0x14}
      - {series: 'respgate_ready{job="respgate", instance="b"}', values: 1x14}
    alert_rule_test:
      - {eval_time: 6m, alertname: RespgateUpstreamDemoted, exp_alerts: []}
      - eval_time: 9m
        alertname: RespgateUpstreamDemoted
        exp_alerts:
          - exp_labels: {severity: critical, job: respgate, instance: a}
            exp_annotations:
              summary: The upstream of a has become a replica, and refuses writes.
      - {eval_time: 13m, alertname: RespgateUpstreamDemoted, exp_alerts: []}

  # Old failures do not count.
  - interval: 1m
    input_series:
      - {series: 'respgate_policy_reload_failures_total{job="respgate", instance="a"}', values: 0x9 1x40}
      - {series: 'respgate_policy_reload_failures_total{job="respgate", instance="b"}', values: 7x50}
    alert_rule_test:
      - {eval_time: 9m, alertname: RespgatePolicyNotLoaded, exp_alerts: []}
      - eval_time: 11m
        alertname: RespgatePolicyNotLoaded
        exp_alerts:
          - exp_labels: {severity: warning, job: respgate, instance: a}
            exp_annotations:
              summary: a could not load a new policy, and keeps the old one. Its log says why.
      - {eval_time: 30m, alertname: RespgatePolicyNotLoaded, exp_alerts: []}

  # Old failures do not count.
  - interval: 1m
    input_series:
      - {series: 'respgate_file_reload_failures_total{job="respgate", instance="a"}', values: 0x9 1x40}
      - {series: 'respgate_file_reload_failures_total{job="respgate", instance="b"}', values: 7x50}
    alert_rule_test:
      - {eval_time: 9m, alertname: RespgateFileNotLoaded, exp_alerts: []}
      - eval_time: 11m
        alertname: RespgateFileNotLoaded
        exp_alerts:
          - exp_labels: {severity: warning, job: respgate, instance: a}
            exp_annotations:
              summary: a could not use a changed password, certificate or key file. Its log says why.
      - {eval_time: 30m, alertname: RespgateFileNotLoaded, exp_alerts: []}

  # Old losses do not count.
  - interval: 1m
    input_series:
      - {series: 'respgate_audit_records_lost_total{job="respgate", instance="a"}', values: 0x9 1x40}
      - {series: 'respgate_audit_records_lost_total{job="respgate", instance="b"}', values: 7x50}
    alert_rule_test:
      - {eval_time: 9m, alertname: RespgateAuditRecordsLost, exp_alerts: []}
      - eval_time: 11m
        alertname: RespgateAuditRecordsLost
        exp_alerts:
          - exp_labels: {severity: critical, job: respgate, instance: a}
            exp_annotations:
              summary: The audit log of a is missing records.
      - {eval_time: 30m, alertname: RespgateAuditRecordsLost, exp_alerts: []}

  # Only the two proxies together are over the limit.
  - interval: 1m
    input_series:
      - {series: 'respgate_failed_logins_total{job="respgate", instance="a"}', values: 0+40x40}
      - {series: 'respgate_failed_logins_total{job="respgate", instance="b"}', values: 0x14 40+40x25}
    alert_rule_test:
      - {eval_time: 14m, alertname: RespgateFailedLogins, exp_alerts: []}
      - eval_time: 28m
        alertname: RespgateFailedLogins
        exp_alerts:
          - exp_labels: {severity: warning, job: respgate}
            exp_annotations:
              summary: More than one login a second fails. ACL LOG has the names and addresses.

  # blog has a client that got in, and a single wrong password of ops is not enough.
  - interval: 1m
    input_series:
      - {series: 'respgate_denied_total{job="respgate", instance="a", user="shop", reason="auth"}', values: 0+1x20}
      - {series: 'respgate_user_clients{job="respgate", instance="a", user="shop"}', values: 0x20}
      - {series: 'respgate_denied_total{job="respgate", instance="a", user="blog", reason="auth"}', values: 0+1x20}
      - {series: 'respgate_user_clients{job="respgate", instance="a", user="blog"}', values: 1x20}
      - {series: 'respgate_denied_total{job="respgate", instance="a", user="ops", reason="auth"}', values: 0x12 1x8}
      - {series: 'respgate_user_clients{job="respgate", instance="a", user="ops"}', values: 0x20}
    alert_rule_test:
      - {eval_time: 8m, alertname: RespgateUserCannotLogIn, exp_alerts: []}
      - eval_time: 15m
        alertname: RespgateUserCannotLogIn
        exp_alerts:
          - exp_labels: {severity: warning, job: respgate, user: shop}
            exp_annotations:
              summary: Logins as shop keep failing, and none of its clients is connected.

  # Two reasons add up for shop. blog stays under the limit, since failed logins do not count.
  - interval: 1m
    input_series:
      - {series: 'respgate_requests_total{job="respgate", instance="a", user="shop"}', values: 0+100x20}
      - {series: 'respgate_denied_total{job="respgate", instance="a", user="shop", reason="key"}', values: 0+3x20}
      - {series: 'respgate_denied_total{job="respgate", instance="a", user="shop", reason="command"}', values: 0+3x20}
      - {series: 'respgate_requests_total{job="respgate", instance="a", user="blog"}', values: 0+100x20}
      - {series: 'respgate_denied_total{job="respgate", instance="a", user="blog", reason="key"}', values: 0+4x20}
      - {series: 'respgate_denied_total{job="respgate", instance="a", user="blog", reason="auth"}', values: 0+50x20}
    alert_rule_test:
      - {eval_time: 8m, alertname: RespgateUserDenied, exp_alerts: []}
      - eval_time: 15m
        alertname: RespgateUserDenied
        exp_alerts:
          - exp_labels: {severity: warning, job: respgate, user: shop}
            exp_annotations:
              summary: Over 5% of the requests of shop are denied. ACL LOG says which.

  # One is enough, for an hour.
  - interval: 1m
    input_series:
      - {series: 'respgate_shadow_denied_total{job="respgate", instance="a", user="shop", reason="key"}', values: 0x9 1x80}
      - {series: 'respgate_shadow_denied_total{job="respgate", instance="a", user="blog", reason="key"}', values: 7x90}
    alert_rule_test:
      - {eval_time: 9m, alertname: RespgateUserWouldBeDenied, exp_alerts: []}
      - eval_time: 11m
        alertname: RespgateUserWouldBeDenied
        exp_alerts:
          - exp_labels: {severity: info, job: respgate, user: shop}
            exp_annotations:
              summary: Some requests of shop run only because it has shadow.
      - {eval_time: 75m, alertname: RespgateUserWouldBeDenied, exp_alerts: []}

  # A quick failover of the store is not enough.
  - interval: 1m
    input_series:
      - {series: 'respgate_policy_confirmed_age_seconds{job="respgate", instance="a"}', values: 0.1 20 0.1 0.1 30+60x3 0.1x3}
      - {series: 'respgate_policy_confirmed_age_seconds{job="respgate", instance="b"}', values: 0.1x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: RespgatePolicyUnconfirmed, exp_alerts: []}
      - eval_time: 6m
        alertname: RespgatePolicyUnconfirmed
        exp_alerts:
          - exp_labels: {severity: critical, job: respgate, instance: a}
            exp_annotations:
              summary: a is out of step with the policy store, and misses revocations.
      - {eval_time: 9m, alertname: RespgatePolicyUnconfirmed, exp_alerts: []}

  # A change may reach one proxy a scrape before another, and c has no store.
  - interval: 1m
    input_series:
      - {series: 'respgate_policy_digest{job="respgate", instance="a"}', values: 11x7 22x22}
      - {series: 'respgate_policy_digest{job="respgate", instance="b"}', values: 11x8 22x4 33x9 22x7}
      - {series: 'respgate_policy_digest{job="respgate", instance="c"}', values: 0x30}
    alert_rule_test:
      - {eval_time: 8m, alertname: RespgatePoliciesDiffer, exp_alerts: []}
      - eval_time: 21m
        alertname: RespgatePoliciesDiffer
        exp_alerts:
          - exp_labels: {severity: critical, job: respgate}
            exp_annotations:
              summary: The proxies of respgate enforce different policies.
      - {eval_time: 26m, alertname: RespgatePoliciesDiffer, exp_alerts: []}

  # Old faults do not count.
  - interval: 1m
    input_series:
      - {series: 'respgate_policy_store_faults_total{job="respgate", instance="a"}', values: 0x9 1x40}
      - {series: 'respgate_policy_store_faults_total{job="respgate", instance="b"}', values: 7x50}
    alert_rule_test:
      - {eval_time: 9m, alertname: RespgatePolicyChangeLost, exp_alerts: []}
      - eval_time: 11m
        alertname: RespgatePolicyChangeLost
        exp_alerts:
          - exp_labels: {severity: critical, job: respgate, instance: a}
            exp_annotations:
              summary: a found that the store lost a change, or holds a conflicting one. Its log says which.
      - {eval_time: 30m, alertname: RespgatePolicyChangeLost, exp_alerts: []}
