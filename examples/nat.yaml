# NAT: fwd rewrites the destination, and the backends see the client's address.
#
# Replies must come back through the balancer, so make it the backends' gateway.
version: 1

dataplane:
  interfaces: [eth0, eth1] # towards the clients, and towards the backends

pools:
  web:
    backends:
      - 198.51.100.11:8080
      - {address: "198.51.100.12:8080", weight: 2} # twice the share
    health: {type: tcp}

services:
  web:
    listen: 192.0.2.10:80
    mode: nat
    pool: web
