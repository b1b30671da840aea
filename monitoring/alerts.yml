# Alert rules for respgate. They expect the scrape job to be called "respgate", and a job for each fleet.
# docs/observability.md says what to do about each.
groups:
  - name: respgate
    rules:
      - alert: RespgateDown
        expr: up{job="respgate"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."

      - alert: RespgateNotScraped
        expr: absent(up{job="respgate"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No job is called respgate, so nothing tells when a proxy is down."

      - alert: RespgateNotReady
        expr: respgate_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its upstream, or its policy is stale."

      - alert: RespgateClientsRejected
        expr: increase(respgate_rejected_clients_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} turns connections away at --maxclients."

      - alert: RespgateUpstreamErrors
        expr: rate(respgate_upstream_errors_total[5m]) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The upstream connections of {{ $labels.instance }} keep failing or timing out."

      - alert: RespgateUpstreamSlow
        expr: histogram_quantile(0.99, rate(respgate_upstream_latency_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the batches that {{ $labels.instance }} sends take more than 100 ms."

      - alert: RespgateUpstreamDemoted
        expr: >-
          respgate_upstream_is_primary == 0 and respgate_ready == 1
          and max_over_time(respgate_upstream_is_primary[1d]) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The upstream of {{ $labels.instance }} has become a replica, and refuses writes."

      - alert: RespgatePolicyNotLoaded
        expr: increase(respgate_policy_reload_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not load a new policy, and keeps the old one. Its log says why."

      - alert: RespgateFileNotLoaded
        expr: increase(respgate_file_reload_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not use a changed password, certificate or key file. Its log says why."

      - alert: RespgateAuditRecordsLost
        expr: increase(respgate_audit_records_lost_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The audit log of {{ $labels.instance }} is missing records."

  - name: respgate-users
    rules:
      - alert: RespgateFailedLogins
        expr: sum by (job) (rate(respgate_failed_logins_total[5m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "More than one login a second fails. ACL LOG has the names and addresses."

      - alert: RespgateUserCannotLogIn
        expr: >-
          sum by (job, user) (rate(respgate_denied_total{reason="auth"}[5m])) > 0
          and sum by (job, user) (respgate_user_clients) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Logins as {{ $labels.user }} keep failing, and none of its clients is connected."

      - alert: RespgateUserDenied
        expr: >-
          sum by (job, user) (rate(respgate_denied_total{reason!="auth"}[5m]))
          > 0.05 * sum by (job, user) (rate(respgate_requests_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the requests of {{ $labels.user }} are denied. ACL LOG says which."

      - alert: RespgateUserWouldBeDenied
        expr: sum by (job, user) (increase(respgate_shadow_denied_total[1h])) > 0
        labels: {severity: info}
        annotations:
          summary: "Some requests of {{ $labels.user }} run only because it has shadow."

  - name: respgate-fleet
    rules:
      - alert: RespgatePolicyUnconfirmed
        expr: respgate_policy_confirmed_age_seconds > 10
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is out of step with the policy store, and misses revocations."

      - alert: RespgatePoliciesDiffer
        expr: min by (job) (respgate_policy_digest != 0) != max by (job) (respgate_policy_digest)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The proxies of {{ $labels.job }} enforce different policies."

      - alert: RespgatePolicyChangeLost
        expr: increase(respgate_policy_store_faults_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} found that the store lost a change, or holds a conflicting one. Its log says which."
