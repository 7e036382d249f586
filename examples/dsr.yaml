# Direct server return: fwd changes only the MAC addresses, and the backends
# answer the clients themselves.
#
# Each backend must share a link with the balancer, hold the listen addresses on
# its loopback interface without answering ARP for them, and serve the same port.
version: 1

dataplane:
  interfaces: [eth0]

pools:
  web:
    # No ports: dsr cannot change them. A listener uses the backends of its family.
    backends:
      - 198.51.100.11
      - 198.51.100.12
      - 2001:db8:1::11
      - 2001:db8:1::12
    # Probes the listen address through the forwarding path, so a backend that
    # lacks it is marked down.
    health: {type: path}

services:
  web:
    listen: [192.0.2.10:80, "[2001:db8:100::10]:80"]
    mode: dsr
    pool: web
