dataplane: {interfaces: eth0, snat: 10.0.0.200}
pools:
  web:
    backends: [web.example, {address: 10.0.0.11, weight: 2, backup: true, max_connections: 9}]
    policy: least_conn
    table_size: 251
    drain_timeout: 1m
    slow_start: 10s
    panic_threshold: 30%
    resolve_interval: 5s
    passive: {failures: 2, ejection_time: 20s, max_ejection_time: 1m, max_ejected_percent: 30}
    persistence: {ttl: 1m, ipv4_prefix: 24, ipv6_prefix: 56, max_entries: 100}
  quic: {backends: {address: 10.0.0.11, server_id: 0a}}
services:
  web: {listen: ["192.0.2.10:80-81"], mode: fullnat, pool: web, idle_timeout: 1m, max_mss: 1400, proxy_protocol: true, syn_proxy: "on"}
  quic:
    listen: 192.0.2.10:443
    protocol: udp
    mode: gue
    gue_port: 5555
    pool: quic
    quic: [{config_id: 1, nonce_length: 4, key: 5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a}, {config_id: 2, nonce_length: 4, key_file: key16}]
