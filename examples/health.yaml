# Pools that heal: checks, backups, slow start, persistence and draining.
version: 1

dataplane:
  interfaces: [eth0]
  snat: [198.51.100.200]

pools:
  shop:
    policy: least_conn
    backends:
      - {address: "203.0.113.11:8443", max_connections: 5000}
      - {address: "203.0.113.12:8443", max_connections: 5000}
      - {address: "203.0.113.13:8443", weight: 0} # draining: no new flows
      - {address: "203.0.113.19:8443", backup: true} # stands in for the others
    health:
      <<: &pace {interval: 1s, timeout: 500ms, rise: 3, fall: 2}
      type: https
      path: /healthz
      host: shop.example.com
      sni: shop.example.com
      expect_status: [200, 204]
    passive: {failures: 3, ejection_time: 30s} # judge by clients' connections too
    persistence: {ttl: 30m, ipv4_prefix: 24} # a client network stays on one backend
    slow_start: 1m
    drain_timeout: 10m
    panic_threshold: 30 # with under 30% healthy, distrust the checks

  orders:
    policy: two_choices
    backends: [orders.example.com:50051] # every address of the name
    resolve_interval: 10s
    health:
      <<: *pace
      type: grpc
      service: shop.Orders

  game:
    policy: source_hash
    backends: [203.0.113.31, 203.0.113.32]
    health: {type: udp, send: "ping\n", expect: pong}

services:
  shop:
    listen: 192.0.2.10:443
    mode: fullnat
    pool: shop
  orders:
    listen: 192.0.2.10:50051
    mode: fullnat
    pool: orders
  game:
    listen: 192.0.2.10:27015
    protocol: udp
    mode: fullnat
    pool: game
