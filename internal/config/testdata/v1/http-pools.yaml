pools:
  app:
    backends: 10.0.0.11
    http:
      protocol: http2
      tls: {ca_file: cert.pem, sni: a.example, cert_file: cert.pem, key_file: key.pem}
      connect_timeout: 1s
      idle_timeout: 2s
      max_age: 3m
      max_connections: 4
      max_streams: 5
      breakers: {active: 6, pending: 7, retries: 8}
      retries: {attempts: 2, when: [timeout, 429], backoff: 1s, budget: 5%, floor: 1, buffer: 1KiB}
      hedge: p95
      sticky: {cookie: seat, secret_file: key32, ttl: 1h}
      success_rate: {interval: 5s, min_requests: 9, min_backends: 3, deviations: 1.2}
  other: {backends: 10.0.0.12, http: {tls: {skip_verify: true}, sticky: {header: X-User}}}
services: {web: {listen: "127.0.0.1:80", mode: http, routes: {split: {app: 9, other: 1}}}}
