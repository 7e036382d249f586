# IP in IP: direct server return to backends that may be several hops away.
#
# Each backend must unwrap the tunnel, hold the listen addresses on its loopback
# interface and serve the same port: see docs/modes.md.
version: 1

dataplane:
  interfaces: [eth0]

pools:
  web:
    # These serve the IPv6 listener too: a tunnel carries either family.
    backends: [203.0.113.11, 203.0.113.12]
    # Probes through the tunnel, so a backend that cannot unwrap it is marked down.
    health: {type: path}

services:
  web:
    listen: [192.0.2.10:80, "[2001:db8:100::10]:80"]
    mode: ipip
    pool: web
