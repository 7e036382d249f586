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
  - name: FwdServiceHasNoBackend
    interval: 1m
    input_series:
      - {series: 'fwd_service_info{job="fwd", instance="lb1", service="shop", pool="web"}', values: 1x6}
      - {series: 'fwd_pool_serving_backends{job="fwd", instance="lb1", pool="web"}', values: 2 1 0x4}
      - {series: 'fwd_pool_serving_backends{job="fwd", instance="lb1", pool="unused"}', values: 0x6}
    alert_rule_test:
      - {alertname: FwdServiceHasNoBackend, eval_time: 2m, exp_alerts: []}
      - alertname: FwdServiceHasNoBackend
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: fwd, instance: lb1, service: shop, pool: web}
            exp_annotations: {summary: "No backend takes new flows of shop. See fwd status web."}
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
