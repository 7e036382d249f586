# QUIC routed by connection ID, so that a connection survives a change of its
# client's address. Each server writes its server_id into its connection IDs,
# with one of the configs below: see docs/quic.md.
version: 1

dataplane:
  interfaces: [eth0]

pools:
  h3:
    backends:
      - {address: 198.51.100.11, server_id: "00a001"}
      - {address: 198.51.100.12, server_id: "00a002"}
    health: {type: tcp, port: 443}

services:
  h3:
    listen: 192.0.2.10:443
    protocol: udp
    mode: dsr
    pool: h3
    quic:
      # Make your own keys with `openssl rand -hex 16`; key_file keeps one out of this file.
      - {config_id: 0, nonce_length: 13, key: "000102030405060708090a0b0c0d0e0f"}
      # The next key, known here before any server uses it.
      - {config_id: 1, nonce_length: 13, key: "101112131415161718191a1b1c1d1e1f"}
