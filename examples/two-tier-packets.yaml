# The packet nodes of a two-tier site: they spread connections over the HTTP
# nodes of two-tier-http.yaml, which answer the clients directly.
#
#   clients -> packet nodes (dsr) -> HTTP nodes (mode http) -> applications
#
# Prepare each HTTP node for dsr with `fwd backend`: see docs/modes.md.
dataplane:
  interfaces: [eth0]

pools:
  http-nodes:
    backends: [10.0.0.11, 10.0.0.12]
    health: {type: http, port: 8081, path: /healthz}

services:
  web:
    listen: 192.0.2.10:80
    mode: dsr
    pool: http-nodes
