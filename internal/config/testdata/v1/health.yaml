pools:
  https:
    backends: 10.0.0.11:80
    health: {type: https, port: 8443, interval: 5s, jitter: 1s, timeout: 2s, rise: 1, fall: 1, path: /up, host: a.example, expect_status: [200, 3xx], expect_body: ok, sni: a.example, ca_file: cert.pem}
  grpc: {backends: "10.0.0.11:80", health: {type: grpc, service: shop, tls: true, skip_verify: true}}
  text: {backends: "10.0.0.11:80", health: {type: udp, send: ping, expect: pong}}
  bytes: {backends: "10.0.0.11:80", health: {type: udp, send_hex: 00ff, expect_hex: ff}}
  dns: {backends: "10.0.0.11:53", health: {type: dns, query: example.com, query_type: SOA}}
  proxied: {backends: "10.0.0.11:80", health: {type: http, proxy_protocol: true}}
services: {web: {listen: "127.0.0.1:80", mode: http, pool: https}}
