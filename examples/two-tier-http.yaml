# One HTTP node behind the packet nodes of two-tier-packets.yaml. Under dsr it
# listens on the VIP and sees the clients' own addresses. Behind fullnat, set
# proxy_protocol there and accept_proxy_protocol here instead.
pools:
  app:
    backends: [10.0.0.21:8080, 10.0.0.22:8080]
    policy: least_conn

services:
  web:
    listen: 192.0.2.10:80
    mode: http
    pool: app
  health:                         # what the packet nodes check
    listen: 0.0.0.0:8081
    mode: http
    routes:
      - match: {path: /healthz}
        respond: {body: ok}
