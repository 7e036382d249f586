pools: {app: {backends: 10.0.0.11}}
services:
  web:
    listen: 127.0.0.1:80
    mode: http
    routes:
      - name: api
        match: {host: a.example, prefix: /v1, method: GET, source: 10.0.0.0/8, headers: {X-Stage: canary}, query: {debug: "1"}}
        pool: app
        rewrite_prefix: /
        rewrite_host: inner
        request_headers: {set: {X-A: a}, add: {X-B: b}, remove: Cookie}
        response_headers: {remove: Server}
        response_timeout: 5s
      - {match: {path: /old}, redirect: {to: /new, status: 308}}
      - {match: {regex: ^/admin}, respond: {status: 403, body: closed}}
