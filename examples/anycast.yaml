# One node of a fleet behind an ECMP route. Every node can have this same file.
# docs/fleet.md has the router's side.
dataplane:
  interfaces: [eth0]

bgp:
  asn: 65001
  bfd: true    # the routers drop a dead node within a second, once they run BFD too
  communities: [no-export]
  peers:
    # A session carries the routes of its own family.
    - {address: 198.51.100.1, asn: 65000}
    - {address: "2001:db8::1", asn: 65000}

pools:
  web:
    backends: [198.51.100.11, 198.51.100.12, "2001:db8::11", "2001:db8::12"]
    # Without a check, a node that cannot reach the backends is announced all the same.
    health: {type: http, path: /healthz}

services:
  web:
    listen: [192.0.2.10:80, "[2001:db8:100::10]:80"]
    mode: ipip
    pool: web
