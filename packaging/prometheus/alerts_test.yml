# promtool test rules alerts_test.yml
# Each alert must stay quiet at one time, and fire at another.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: FwdDown
    interval: 1m
    input_series:
      - {series: 'up{job="fwd", instance="lb1"}', values: 1 0x5}
      - {series: 'up{job="other", instance="lb1"}', values: 0x6}
    alert_rule_test:
      - {alertname: FwdDown, eval_time: 1m, exp_alerts: []}
      - alertname: FwdDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd, instance: lb1}
            exp_annotations: {summary: "fwd on lb1 does not answer. See its log."}
  - name: FwdNotReady
    interval: 1m
    input_series:
      - {series: 'fwd_ready{job="fwd", instance="lb1"}', values: 1 0x5}
    alert_rule_test:
      - {alertname: FwdNotReady, eval_time: 1m, exp_alerts: []}
      - alertname: FwdNotReady
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd, instance: lb1}
            exp_annotations: {summary: "fwd on lb1 is not ready. fwd status says why."}
  - name: FwdServiceHasNoBackend and FwdServiceFailing
    interval: 1m
    input_series:
      - {series: 'fwd_service_reason{job="fwd", instance="lb1", service="shop", family="ipv6", reason="no_backend"}', values: _ _ 1x4}
      - {series: 'fwd_service_state{job="fwd", instance="lb1", service="shop", family="ipv6", state="failing"}', values: 0 0 1x4}
      - {series: 'fwd_service_reason{job="fwd", instance="lb1", service="dns", family="ipv4", reason="address_not_held"}', values: _ _ 1x4}
      - {series: 'fwd_service_state{job="fwd", instance="lb1", service="dns", family="ipv4", state="failing"}', values: 0 0 1x4}
    alert_rule_test:
      - {alertname: FwdServiceHasNoBackend, eval_time: 2m, exp_alerts: []}
      - {alertname: FwdServiceFailing, eval_time: 2m, exp_alerts: []}
      - alertname: FwdServiceHasNoBackend
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd, instance: lb1, service: shop, family: ipv6, reason: no_backend}
            exp_annotations: {summary: "A pool of shop has no backend for ipv6 clients, or no route to one. See fwd status."}
      - alertname: FwdServiceFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd, instance: lb1, service: dns, family: ipv4, state: failing}
            exp_annotations: {summary: "dns fails its ipv4 clients. fwd status says why."}
  - name: FwdHandshakesFail and FwdBackendHandshakesFail
    interval: 1m
    input_series:
      - {series: 'fwd_service_reason{job="fwd", instance="lb1", service="shop", family="ipv6", reason="handshakes_fail"}', values: _ _ 1x4}
      - {series: 'fwd_service_reason{job="fwd", instance="lb1", service="dns", family="ipv4", reason="backend_handshakes_fail"}', values: _ _ 1x4}
    alert_rule_test:
      - {alertname: FwdHandshakesFail, eval_time: 2m, exp_alerts: []}
      - {alertname: FwdBackendHandshakesFail, eval_time: 3m, exp_alerts: []}
      - alertname: FwdHandshakesFail
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd, instance: lb1, service: shop, family: ipv6, reason: handshakes_fail}
            exp_annotations: {summary: "No ipv6 client's handshake with a port of shop completes. fwd status has the likely cause."}
      - alertname: FwdBackendHandshakesFail
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, service: dns, family: ipv4, reason: backend_handshakes_fail}
            exp_annotations: {summary: "A backend of dns counts as healthy, but no handshake with it completes. fwd status names it."}
  - name: A node is drained, and then stopped
    interval: 1m
    input_series:
      - {series: 'up{job="fwd", instance="lb1"}', values: 1x9 0x300}
      - {series: 'fwd_ready{job="fwd", instance="lb1"}', values: 1 0x8 stale}
      - {series: 'fwd_node_drained{job="fwd", instance="lb1"}', values: 0 1x8 stale}
    alert_rule_test:
      - {alertname: FwdNotReady, eval_time: 8m, exp_alerts: []}
      - {alertname: FwdDown, eval_time: 2h, exp_alerts: []}
      - {alertname: FwdNodeDrained, eval_time: 3h, exp_alerts: []}
      - alertname: FwdNodeDrained
        eval_time: 5h
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1}
            exp_annotations: {summary: "lb1 has been drained for hours. fwd enable --node puts it back."}
  - name: One node is drained, and then the other
    interval: 1m
    input_series:
      - {series: 'up{job="fwd", instance="lb1"}', values: 1x9}
      - {series: 'up{job="fwd", instance="lb2"}', values: 1x9}
      - {series: 'fwd_ready{job="fwd", instance="lb1"}', values: 0x9}
      - {series: 'fwd_ready{job="fwd", instance="lb2"}', values: 1x4 0x4}
      - {series: 'fwd_node_drained{job="fwd", instance="lb1"}', values: 1x9}
      - {series: 'fwd_pool_panic{job="fwd", instance="lb1", pool="web"}', values: 1x9}
    alert_rule_test:
      - {alertname: FwdWholeFleetOut, eval_time: 4m, exp_alerts: []}
      - {alertname: FwdPoolInPanic, eval_time: 4m, exp_alerts: []}
      - alertname: FwdWholeFleetOut
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd}
            exp_annotations: {summary: "Every node is drained, down or not ready."}
  - name: FwdDegraded
    interval: 1m
    input_series:
      - {series: 'fwd_ready{job="fwd", instance="lb1"}', values: 1x7}
      - {series: 'fwd_node_reason{job="fwd", instance="lb1", reason="flows_unrecorded"}', values: _ 1x6}
      - {series: 'fwd_node_reason{job="fwd", instance="lb1", reason="backends_down"}', values: 1x7}
    alert_rule_test:
      - {alertname: FwdDegraded, eval_time: 5m, exp_alerts: []}
      - alertname: FwdDegraded
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, reason: flows_unrecorded}
            exp_annotations: {summary: "fwd on lb1 is degraded: flows_unrecorded. fwd status has the remedy."}
  - name: FwdPoolInPanic
    interval: 1m
    input_series:
      - {series: 'fwd_pool_panic{job="fwd", instance="lb1", pool="web"}', values: 0 1x5}
    alert_rule_test:
      - {alertname: FwdPoolInPanic, eval_time: 1m, exp_alerts: []}
      - alertname: FwdPoolInPanic
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd, instance: lb1, pool: web}
            exp_annotations: {summary: "So few backends of web are healthy that fwd ignores health."}
  - name: FwdBackendDown
    interval: 1m
    input_series:
      - {series: 'fwd_backend_up{job="fwd", instance="lb1", pool="web", backend="10.0.0.11"}', values: 1 0x9}
      - {series: 'fwd_backend_up{job="fwd", instance="lb1", pool="web", backend="10.0.0.12"}', values: 1 0 0 1x7}
    alert_rule_test:
      - {alertname: FwdBackendDown, eval_time: 5m, exp_alerts: []}
      - alertname: FwdBackendDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, pool: web, backend: 10.0.0.11}
            exp_annotations: {summary: "10.0.0.11 is down. fwd status web says why."}
  - name: FwdBackendFlapping
    interval: 1m
    input_series:
      - {series: 'fwd_backend_up{job="fwd", instance="lb1", pool="web", backend="10.0.0.11"}', values: 1 0 1 0 1 0 1}
    alert_rule_test:
      - {alertname: FwdBackendFlapping, eval_time: 5m, exp_alerts: []}
      - alertname: FwdBackendFlapping
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, pool: web, backend: 10.0.0.11}
            exp_annotations: {summary: "10.0.0.11 of web keeps going down and coming back."}
  - name: FwdNamesUnresolved
    interval: 1m
    input_series:
      - {series: 'fwd_pool_unresolved_names{job="fwd", instance="lb1", pool="web"}', values: 0 1x12}
    alert_rule_test:
      - {alertname: FwdNamesUnresolved, eval_time: 10m, exp_alerts: []}
      - alertname: FwdNamesUnresolved
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, pool: web}
            exp_annotations: {summary: "DNS lookups for web fail, so its addresses may be stale."}
  - name: FwdReloadRefused
    interval: 1m
    input_series:
      - {series: 'fwd_config_last_reload_successful{job="fwd", instance="lb1"}', values: 1 0x9}
    alert_rule_test:
      - {alertname: FwdReloadRefused, eval_time: 5m, exp_alerts: []}
      - alertname: FwdReloadRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1}
            exp_annotations: {summary: "fwd on lb1 refused its file, and may not start again with it. Run fwd check."}
  - name: FwdFlowTableFilling
    interval: 1m
    input_series:
      - {series: 'fwd_flow_table_entries{job="fwd", instance="lb1"}', values: 800x6 900x6}
      - {series: 'fwd_flow_table_capacity{job="fwd", instance="lb1"}', values: 1000x13}
    alert_rule_test:
      - {alertname: FwdFlowTableFilling, eval_time: 11m, exp_alerts: []}
      - alertname: FwdFlowTableFilling
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1}
            exp_annotations: {summary: "The flow table is 90% full. Raise dataplane.max_flows."}
  - name: FwdRefusingFlows
    interval: 1m
    input_series:
      - {series: 'fwd_drops_total{job="fwd", instance="lb1", reason="snat_exhausted"}', values: 0x4 10+10x6}
      - {series: 'fwd_drops_total{job="fwd", instance="lb1", reason="no_flow"}', values: 0+10x11}
    alert_rule_test:
      - {alertname: FwdRefusingFlows, eval_time: 7m, exp_alerts: []}
      - alertname: FwdRefusingFlows
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd, instance: lb1, reason: snat_exhausted}
            exp_annotations: {summary: "fwd on lb1 turns clients away: snat_exhausted."}
  - name: FwdOverloaded
    interval: 1m
    input_series:
      - {series: 'fwd_drops_total{job="fwd", instance="lb1", reason="rx_ring_full"}', values: 0+50x10 1500+1000x10}
      - {series: 'fwd_worker_received_frames_total{job="fwd", instance="lb1", worker="0"}', values: 0+100000x21}
    alert_rule_test:
      - {alertname: FwdOverloaded, eval_time: 15m, exp_alerts: []}
      - alertname: FwdOverloaded
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1}
            exp_annotations: {summary: "fwd on lb1 loses over 0.1% of its frames to full rings."}
  - name: FwdHTTPErrors
    interval: 1m
    input_series:
      - {series: 'fwd_service_http_responses_total{job="fwd", instance="lb1", service="shop", class="2xx"}', values: 0+1000x21}
      - {series: 'fwd_service_http_responses_total{job="fwd", instance="lb1", service="shop", class="5xx"}', values: 0+10x10 1100+1000x10}
    alert_rule_test:
      - {alertname: FwdHTTPErrors, eval_time: 15m, exp_alerts: []}
      - alertname: FwdHTTPErrors
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd, instance: lb1, service: shop}
            exp_annotations: {summary: "Over 5% of the responses of shop are 5xx."}
  - name: FwdNoCertificate
    interval: 1m
    input_series:
      - {series: 'fwd_service_reason{job="fwd", instance="lb1", service="shop", family="ipv4", reason="no_certificate"}', values: 1x5}
      - {series: 'fwd_service_state{job="fwd", instance="lb1", service="shop", family="ipv4", state="failing"}', values: 1x5}
    alert_rule_test:
      - {alertname: FwdNoCertificate, eval_time: 2m, exp_alerts: []}
      - {alertname: FwdServiceFailing, eval_time: 3m, exp_alerts: []}
      - alertname: FwdNoCertificate
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd, instance: lb1, service: shop, reason: no_certificate}
            exp_annotations: {summary: "A name of shop has no good certificate. fwd status has the name and the cause."}
  - name: FwdCertificateExpiring
    interval: 1m
    input_series:
      - {series: 'fwd_service_certificate_expiry_timestamp_seconds{job="fwd", instance="lb1", service="shop"}', values: 605100x25}
    alert_rule_test:
      - {alertname: FwdCertificateExpiring, eval_time: 20m, exp_alerts: []}
      - alertname: FwdCertificateExpiring
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, service: shop}
            exp_annotations: {summary: "A certificate of shop expires within a week, or has not been issued."}
  - name: FwdBGPSessionDown
    interval: 1m
    input_series:
      - {series: 'fwd_bgp_session_up{job="fwd", instance="lb1", peer="10.0.0.3", asn="65000"}', values: 1 0 1 0x9}
    alert_rule_test:
      - {alertname: FwdBGPSessionDown, eval_time: 4m, exp_alerts: []}
      - alertname: FwdBGPSessionDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, peer: 10.0.0.3, asn: "65000"}
            exp_annotations: {summary: "lb1 has no BGP session with 10.0.0.3. fwd status says why."}
  - name: FwdPeerDown
    interval: 1m
    input_series:
      - {series: 'fwd_fleet_peer_up{job="fwd", instance="lb1", peer="10.0.0.3:7946"}', values: 1 0x9}
    alert_rule_test:
      - {alertname: FwdPeerDown, eval_time: 3m, exp_alerts: []}
      - alertname: FwdPeerDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, peer: "10.0.0.3:7946"}
            exp_annotations: {summary: "lb1 does not hear from 10.0.0.3:7946."}
  - name: FwdPeerFlowsStale
    interval: 1m
    input_series:
      - {series: 'fwd_fleet_peer_flows_current{job="fwd", instance="lb1", peer="10.0.0.3:7946"}', values: 0x20}
      - {series: 'fwd_fleet_peer_up{job="fwd", instance="lb1", peer="10.0.0.3:7946"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: FwdPeerFlowsStale, eval_time: 14m, exp_alerts: []}
      - alertname: FwdPeerFlowsStale
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, peer: "10.0.0.3:7946"}
            exp_annotations: {summary: "lb1 lacks the flows of 10.0.0.3:7946, which would break if that node failed."}
  - name: FwdFlowCopiesLost
    interval: 1m
    input_series:
      - {series: 'fwd_fleet_refused_flows_total{job="fwd", instance="lb1", reason="no_room"}', values: 0x9 10+10x10}
      - {series: 'fwd_fleet_refused_flows_total{job="fwd", instance="lb1", reason="clashed"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: FwdFlowCopiesLost, eval_time: 14m, exp_alerts: []}
      - alertname: FwdFlowCopiesLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, reason: no_room}
            exp_annotations: {summary: "lb1 has no room for its peers' flows. Raise dataplane.max_flows."}
  - name: FwdPeerFallsBehind
    interval: 1m
    input_series:
      - {series: 'fwd_fleet_overruns_total{job="fwd", instance="lb1"}', values: 0x15 1x4 2 3 4}
    alert_rule_test:
      - {alertname: FwdPeerFallsBehind, eval_time: 20m, exp_alerts: []}
      - alertname: FwdPeerFallsBehind
        eval_time: 23m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1}
            exp_annotations: {summary: "Peers keep falling behind the flows of lb1, and start over."}
  - name: FwdConfigsDiffer
    interval: 1m
    input_series:
      - {series: 'fwd_fleet_peer_config_differs{job="fwd", instance="lb1", peer="10.0.0.3:7946"}', values: 0 1x20}
    alert_rule_test:
      - {alertname: FwdConfigsDiffer, eval_time: 10m, exp_alerts: []}
      - alertname: FwdConfigsDiffer
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, peer: "10.0.0.3:7946"}
            exp_annotations: {summary: "lb1 and 10.0.0.3:7946 have different pools or services."}
  - name: FwdTablesDiffer
    interval: 1m
    input_series:
      - {series: 'fwd_fleet_peer_tables_differ{job="fwd", instance="lb1", peer="10.0.0.3:7946"}', values: 1x30}
      - {series: 'fwd_fleet_peer_config_differs{job="fwd", instance="lb1", peer="10.0.0.3:7946"}', values: 1x4 0x25}
    alert_rule_test:
      - {alertname: FwdTablesDiffer, eval_time: 19m, exp_alerts: []}
      - alertname: FwdTablesDiffer
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1, peer: "10.0.0.3:7946"}
            exp_annotations: {summary: "lb1 and 10.0.0.3:7946 choose different backends. Compare their drains, health and DNS answers."}
  - name: FwdEtcdUnreachable
    interval: 1m
    input_series:
      - {series: 'fwd_etcd_connected{job="fwd", instance="lb1"}', values: 1 0x9}
    alert_rule_test:
      - {alertname: FwdEtcdUnreachable, eval_time: 5m, exp_alerts: []}
      - alertname: FwdEtcdUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: fwd, instance: lb1}
            exp_annotations: {summary: "lb1 cannot reach etcd, and would miss a push."}
