# Example alert rules for Prometheus. They assume that the job "mpproxy" scrapes the admin listener
# of each mbox and CHM. docs/operating.md explains each metric.
groups:
  - name: mpproxy
    rules:
      - alert: MpproxyDown
        expr: up{job="mpproxy"} == 0 or mpproxy_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, or a process of it has stopped"
      - alert: MpproxyChmSilent
        expr: mpproxy_link_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No feedback from the CHM at {{ $labels.chm }}. Run mpproxy doctor"
      - alert: MpproxyOriginFailing
        expr: >
          sum by (site) (rate(mpproxy_requests_total{outcome=~"origin_down|origin_too_slow"}[2m]))
          > 0.05 * sum by (site) (rate(mpproxy_requests_total{outcome="relayed"}[2m]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The origin of {{ $labels.site }} fails one request in twenty, or more"
      - alert: MpproxySiteUnderPressure
        expr: max by (site) (mpproxy_site_under_pressure) == 1
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} is being divided by its policy. See the dashboard"
      - alert: MpproxyKernelDrops
        expr: rate(mpproxy_kernel_drops_total[2m]) > 10
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.queue }} queue of {{ $labels.instance }} overflows, whoever the sender"
      - alert: MpproxyNearlyFull
        expr: mpproxy_connections > 0.8 * mpproxy_connections_max
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near limits.connections"
      - alert: MpproxyClocksDiffer
        expr: abs(mpproxy_link_clock_lead_seconds) > 4
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "At max_age, the CHM at {{ $labels.chm }} will refuse every packet"
      - alert: MpproxyReloadFailed
        expr: mpproxy_reload_failed == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs on old settings, and would not survive a restart"
      - alert: MpproxyAlone
        expr: mpproxy_fleet_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis, and hears of no new blocks"
      - alert: MpproxyMultipathMboxDown
        expr: mpproxy_multipath_mbox_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} finds {{ $labels.mbox }} down; with too few, new visitors get 503"
      - alert: MpproxyDryRun
        expr: mpproxy_dry_run == 1
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} still refuses nothing"
