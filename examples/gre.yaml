# GRE: like ipip, with 4 bytes more, for networks or backends that prefer it.
#
# Each backend must unwrap the tunnel, hold the listen address on its loopback
# interface and serve the same ports: see docs/modes.md.
version: 1

dataplane:
  interfaces: [eth0]

pools:
  files:
    # A tunnel chooses among both families, so the balancer needs an address of each.
    backends: [203.0.113.11, "2001:db8:2::12"]
    # A client's control and data connections must meet on one backend.
    policy: source_hash
    health: {type: tcp, port: 21}

services:
  ftp:
    listen: [192.0.2.10:21, 192.0.2.10:50000-50100]
    mode: gre
    pool: files
