# Example alerting rules for Prometheus. They expect it to scrape each server's monitoring port.
#
# The dealer judges the cluster by the same list of concerns as `staircase status`, so the first two
# rules fire when that is not healthy. The rest are for what it cannot see.
groups:
  - name: staircase
    rules:
      - alert: StaircaseFailing
        expr: staircase_cluster_concern{severity="critical"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "Reads or writes fail: {{ $labels.kind }}"
          description: Run `staircase status`, which says what to do next.

      # Long enough for a node to restart, and for the dealer to repair what it missed.
      - alert: StaircaseNotHealthy
        expr: staircase_cluster_concern{severity="warning"} == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.kind }}{{ with $labels.node }} on node {{ . }}{{ end }}"
          description: Run `staircase status`, which says what to do next.

      # The rules above are silent without a dealer.
      - alert: StaircaseUnwatched
        expr: absent(staircase_cluster_healthy)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No dealer reports on the cluster
          description: Start the dealer. Until then nothing is repaired, and puts through it fail.

      # A repair soon ends the concern, but a disk that has damaged one share may damage more.
      - alert: StaircaseDamageFound
        expr: increase(staircase_node_damage_found_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} found damaged shares"
          description: Check that node's disk.

      # For gateways above all, which the dealer does not ask. `status` warns at 30 days too.
      - alert: StaircaseCertificateExpiring
        expr: >-
          staircase_certificate_expiry_timestamp_seconds - time() < 30 * 86400
          or staircase_https_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels:
          severity: warning
        annotations:
          summary: "A certificate of {{ $labels.instance }} expires within 30 days"
          description: Renew it, with `staircase cert renew` unless it is a gateway's `https`.

      - alert: StaircaseConfigRejected
        expr: staircase_config_rejected == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use its changed config or credentials"
          description: Its log says why. It runs on the old ones, and may not start again.
