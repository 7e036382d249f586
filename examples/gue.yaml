# Generic UDP encapsulation: the outer source port differs from flow to flow, so
# routers and the backends' NICs spread the traffic over their paths and queues.
#
# Each backend must unwrap the tunnel, hold the listen address on its loopback
# interface and serve the same port: see docs/modes.md.
version: 1

dataplane:
  interfaces: [eth0]

pools:
  web:
    backends: [203.0.113.11, 203.0.113.12]
    health: {type: path}

services:
  web:
    listen: 192.0.2.10:443
    mode: gue
    gue_port: 6080 # the default
    pool: web
