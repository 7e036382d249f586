# Alerts for fwd. They expect its scrape job to be named fwd.
# A drained node is meant to carry nothing, so it raises no critical alert while another is ready.
groups:
  - name: fwd
    rules:
      - record: fwd:node_relieved
        expr: fwd_node_drained == 1 and on (job) fwd_ready == 1
      - alert: FwdDown
        expr: up{job="fwd"} == 0 unless on (job, instance) last_over_time(fwd_node_drained[1d]) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "fwd on {{ $labels.instance }} does not answer. See its log."
      - alert: FwdNotReady
        expr: fwd_ready == 0 unless on (job, instance) fwd_node_drained == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "fwd on {{ $labels.instance }} is not ready. fwd status says why."
      - alert: FwdNodeDrained
        expr: last_over_time(fwd_node_drained[1d]) == 1
        for: 4h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has been drained for hours. fwd enable --node puts it back."
      - alert: FwdWholeFleetOut
        # Each drain may be planned, but not that of the last node. A lone node serves on while drained.
        expr: count by (job) (up{job="fwd"}) > 1 unless on (job) fwd_ready == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Every node is drained, down or not ready."
      - alert: FwdServiceHasNoBackend
        expr: fwd_service_reason{reason=~"no_backend|no_route"} == 1 unless on (job, instance) fwd:node_relieved
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A pool of {{ $labels.service }} has no backend for {{ $labels.family }} clients, or no route to one. See fwd status."
      - alert: FwdServiceFailing
        expr: |
          fwd_service_state{state="failing"} == 1
            unless on (job, instance, service, family) fwd_service_reason{reason=~"no_backend|no_route|handshakes_fail|no_certificate"}
            unless on (job, instance) fwd:node_relieved
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service }} fails its {{ $labels.family }} clients. fwd status says why."
      - alert: FwdHandshakesFail
        expr: fwd_service_reason{reason="handshakes_fail"} == 1 unless on (job, instance) fwd:node_relieved
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No {{ $labels.family }} client's handshake with a port of {{ $labels.service }} completes. fwd status has the likely cause."
      - alert: FwdBackendHandshakesFail
        expr: fwd_service_reason{reason="backend_handshakes_fail"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A backend of {{ $labels.service }} counts as healthy, but no handshake with it completes. fwd status names it."
      - alert: FwdDegraded
        # The reasons that are left out have alerts of their own.
        expr: fwd_node_reason{reason!~"no_backend|no_route|no_certificate|panic|backends_down|.*handshakes_fail|unresolved|reload_refused|bgp_session|fleet"} == 1 and on (job, instance) fwd_ready == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "fwd on {{ $labels.instance }} is degraded: {{ $labels.reason }}. fwd status has the remedy."
      - alert: FwdPoolInPanic
        expr: fwd_pool_panic == 1 unless on (job, instance) fwd:node_relieved
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "So few backends of {{ $labels.pool }} are healthy that fwd ignores health."
      - alert: FwdBackendDown
        expr: fwd_backend_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} is down. fwd status {{ $labels.pool }} says why."
      - alert: FwdBackendFlapping
        expr: changes(fwd_backend_up[30m]) >= 6
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.backend }} of {{ $labels.pool }} keeps going down and coming back."
      - alert: FwdNamesUnresolved
        expr: fwd_pool_unresolved_names > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "DNS lookups for {{ $labels.pool }} fail, so its addresses may be stale."
      - alert: FwdReloadRefused
        expr: fwd_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "fwd on {{ $labels.instance }} refused its file, and may not start again with it. Run fwd check."
      - alert: FwdFlowTableFilling
        expr: fwd_flow_table_entries / fwd_flow_table_capacity > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The flow table is {{ $value | humanizePercentage }} full. Raise dataplane.max_flows."
      - alert: FwdRefusingFlows
        expr: rate(fwd_drops_total{reason=~"table_full|snat_exhausted|backends_full|no_route|queue_unserved|bypassed_xdp"}[2m]) > 0 unless on (job, instance) fwd:node_relieved
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "fwd on {{ $labels.instance }} turns clients away: {{ $labels.reason }}."
      - alert: FwdOverloaded
        expr: |
          sum by (job, instance) (rate(fwd_drops_total{reason=~"rx_ring_full|tx_ring_full|nic_rx_missed|rx_no_buffer|offload_tx_failed"}[5m]))
            > 0.001 * sum by (job, instance) (rate(fwd_worker_received_frames_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "fwd on {{ $labels.instance }} loses over 0.1% of its frames to full rings."
      - alert: FwdHTTPErrors
        expr: |
          sum by (job, instance, service) (rate(fwd_service_http_responses_total{class="5xx"}[5m]))
            > 0.05 * sum by (job, instance, service) (rate(fwd_service_http_responses_total[5m]))
            unless on (job, instance, service) fwd_service_maintenance == 1
            unless on (job, instance) fwd:node_relieved
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the responses of {{ $labels.service }} are 5xx."
      - alert: FwdNoCertificate
        # A new name has a few minutes to be issued.
        expr: max without (family) (fwd_service_reason{reason="no_certificate"}) == 1 unless on (job, instance) fwd:node_relieved
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "A name of {{ $labels.service }} has no good certificate. fwd status has the name and the cause."
      - alert: FwdCertificateExpiring
        expr: fwd_service_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A certificate of {{ $labels.service }} expires within a week, or has not been issued."
  - name: fwd-fleet
    rules:
      - alert: FwdBGPSessionDown
        expr: fwd_bgp_session_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no BGP session with {{ $labels.peer }}. fwd status says why."
      - alert: FwdPeerDown
        expr: fwd_fleet_peer_up == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not hear from {{ $labels.peer }}."
      - alert: FwdPeerFlowsStale
        expr: fwd_fleet_peer_flows_current == 0 and fwd_fleet_peer_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks the flows of {{ $labels.peer }}, which would break if that node failed."
      - alert: FwdFlowCopiesLost
        expr: rate(fwd_fleet_refused_flows_total{reason="no_room"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no room for its peers' flows. Raise dataplane.max_flows."
      - alert: FwdPeerFallsBehind
        expr: increase(fwd_fleet_overruns_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "Peers keep falling behind the flows of {{ $labels.instance }}, and start over."
      - alert: FwdConfigsDiffer
        expr: fwd_fleet_peer_config_differs == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} and {{ $labels.peer }} have different pools or services."
      - alert: FwdTablesDiffer
        expr: fwd_fleet_peer_tables_differ == 1 and fwd_fleet_peer_config_differs == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} and {{ $labels.peer }} choose different backends. Compare their drains, health and DNS answers."
      - alert: FwdEtcdUnreachable
        expr: fwd_etcd_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach etcd, and would miss a push."
