# Full NAT: fwd rewrites the source too, so the backends need no setup and may be
# several hops away. They see an snat address instead of the client's.
version: 1

dataplane:
  interfaces: [eth0]
  # One for each family in use. The backends must route these to the balancer.
  snat: [198.51.100.200, "2001:db8:1::200"]

pools:
  web:
    backends:
      - 203.0.113.11:8080
      - 203.0.113.12:8080
      - "[2001:db8:2::11]:8080" # brackets need quotes
      - "[2001:db8:2::12]:8080"
    health: {type: http, path: /healthz}
  resolvers:
    backends: [203.0.113.53, 203.0.113.54] # without a port: the service's
    health: {type: dns, query: example.com}

services:
  web:
    listen: [192.0.2.10:80, "[2001:db8:100::10]:80"]
    mode: fullnat
    pool: web
    # Tells the backends the client's address. If they insist on it, set it in health too.
    # proxy_protocol: true
  dns:
    listen: 192.0.2.53:53
    protocol: udp
    mode: fullnat
    pool: resolvers
    idle_timeout: 5s # frees source ports soon after the answer
