# One of three nodes that share their flows and agree on their backends' health.
# The nodes' files differ only in fleet.listen.
version: 1

dataplane:
  interfaces: [eth0]
  max_flows: 4000000 # for the flows of all three

fleet:
  listen: 198.51.100.2 # TCP and UDP port 7946
  peers: [198.51.100.2, 198.51.100.3, 198.51.100.4]
  # This key is public. Make your own with `openssl rand -hex 32`, and name its
  # file in place of this line: key_file: /etc/fwd/fleet.key
  key: "0000000000000000000000000000000000000000000000000000000000000000"

pools:
  web:
    backends: [198.51.100.11, 198.51.100.12, 198.51.100.13]
    health: {type: http, path: /healthz}

services:
  web:
    listen: 192.0.2.10:80
    mode: dsr
    pool: web
