# Who may connect, and how fast. docs/security.md explains the rules.

# For every service. A long list goes in a file: deny_file: blocklist.txt
deny: [203.0.113.0/24, "2001:db8:bad::/48"]
allow: [203.0.113.7]            # the longest prefix wins, so this is an exception

pools:
  web:
    backends: [198.51.100.11, 198.51.100.12]

services:
  web:
    listen: 192.0.2.10:443
    mode: nat
    pool: web
    rate_limits:
      flows_per_source: {rate: 20/s, burst: 100}   # an IPv6 source is a /64
      flows: 50_000/s                              # of all clients together

  dns:
    listen: 192.0.2.10:53
    protocol: udp
    mode: nat
    pool: web
    rate_limits:
      packets_per_source: 500/s

  admin:
    listen: 192.0.2.10:8443
    mode: nat
    pool: web
    allow: [10.20.0.0/16]       # on its own, allow shuts out everybody else

dataplane:
  interfaces: [eth0]
