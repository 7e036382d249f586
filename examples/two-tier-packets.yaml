# The packet nodes of a two-tier site: they spread connections over the HTTP
# nodes of two-tier-http.yaml, which answer the clients directly.
#
#   clients -> packet nodes (dsr) -> HTTP nodes (mode http) -> applications
#
# Prepare each HTTP node for dsr with `fwd backend`: see docs/modes.md.
# For several packet nodes, add the bgp and fleet keys of anycast.yaml.
dataplane:
  interfaces: [eth0]

pools:
  http-nodes:
    backends:
      - {address: 10.0.0.11, server_id: "00a001"}
      - {address: 10.0.0.12, server_id: "00a002"}
    # /readyz fails after `fwd drain --node` there, and when the node reaches no
    # application. It then gets no new clients, and keeps the open connections.
    health: {type: http, port: 9470, path: /readyz, interval: 1s}

services:
  http:
    listen: 192.0.2.10:80
    mode: dsr
    pool: http-nodes
  https:
    listen: 192.0.2.10:443
    mode: dsr
    pool: http-nodes
  quic:
    listen: 192.0.2.10:443
    protocol: udp
    mode: dsr
    pool: http-nodes
    # The key of the HTTP nodes' http3. Make your own with `openssl rand -hex 16`;
    # key_file keeps it out of this file.
    quic: {nonce_length: 13, key: "000102030405060708090a0b0c0d0e0f"}
