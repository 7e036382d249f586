# The HTTP tier on its own. It needs no root, since any user may have these paths
# and this port. docs/http.md has TLS, HTTP/3 and the rest.
admin:
  socket: /tmp/fwd-http/fwd.sock
state_dir: /tmp/fwd-http

pools:
  stable:
    backends: [127.0.0.1:9001, 127.0.0.1:9002]
    health: {type: http, path: /healthz}
    http:
      hedge: p95                  # send a slow GET to a second backend too
  canary:
    backends: [127.0.0.1:9003]
  grpc:
    backends: [127.0.0.1:9004]
    http: {protocol: http2}

services:
  web:
    listen: 127.0.0.1:8080
    mode: http
    access_log: stdout
    routes:                       # the first that matches
      - match: {headers: {Content-Type: application/grpc}}
        pool: grpc
      - match: {prefix: /api}
        split: {stable: 95, canary: 5}
        rewrite_prefix: /
      - match: {path: /old}
        redirect: {to: /new, status: 301}
    pool: stable                  # for all other requests
