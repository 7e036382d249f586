# Mode tcp on its own. It needs no root, since any user may have these paths and
# ports. docs/tcp.md has TLS, the PROXY protocol and the rest.
admin:
  socket: /tmp/fwd-tcp/fwd.sock
state_dir: /tmp/fwd-tcp

pools:
  redis:
    backends: [127.0.0.1:6380, 127.0.0.1:6381]
    health: {type: tcp, send: "ROLE\r\n", expect: master, initial_state: down}
    tcp: {connect_timeout: 1s}
  shop:
    backends: [127.0.0.1:9443]
  sites:
    backends: [127.0.0.1:9444, "[::1]:9444"]
    policy: least_conn

services:
  redis:                          # whichever server is the primary
    listen: 127.0.0.1:6379
    mode: tcp
    pool: redis
    access_log: stdout
  tls:                            # passes TLS through, and routes by its server name
    listen: 127.0.0.1:8443
    mode: tcp
    routes:
      - match: {host: shop.example.com}
        pool: shop
    pool: sites                   # for all other connections
