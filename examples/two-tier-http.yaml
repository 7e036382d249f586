# One HTTP node behind the packet nodes of two-tier-packets.yaml. Under dsr it
# listens on the VIP and sees the clients' own addresses. Behind fullnat, set
# proxy_protocol there and accept_proxy_protocol here instead.
#
# Only admin.listen and server_id differ from node to node.
admin:
  listen: 10.0.0.11:9470          # the packet nodes check /readyz; keep clients away from it

pools:
  app:
    backends: [10.0.0.21:8080, 10.0.0.22:8080]
    policy: least_conn
    health: {type: http, path: /healthz}

services:
  http:                           # also answers ACME's http-01 challenges
    listen: 192.0.2.10:80
    mode: http
    routes:
      - redirect: {to: "https://{host}{path}{query}", status: 308}
  https:
    listen: 192.0.2.10:443
    mode: http
    pool: app
    access_log: stdout
    tls:
      acme:
        hosts: [shop.example.com]
        directory: https://acme.example.net/directory
        agree_to_terms: true
        storage_dir: /mnt/shared/acme   # one folder for all nodes, since any may get the challenge
    http3:
      server_id: "00a001"
      nonce_length: 13
      # Make your own two keys with `openssl rand -hex 16`; key_file and
      # reset_key_file keep them out of this file. With the second, the other
      # nodes tell a lost node's clients to reconnect: see docs/quic.md.
      key: "000102030405060708090a0b0c0d0e0f"
      reset_key: "202122232425262728292a2b2c2d2e2f"
