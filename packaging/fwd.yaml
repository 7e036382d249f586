# Copy this to /etc/fwd/fwd.yaml, put your own addresses in, and then:
#   fwd doctor -c /etc/fwd/fwd.yaml
#   systemctl enable --now fwd
dataplane:
  interfaces: [eth0]
  snat: [198.51.100.200] # a spare address on the backends' subnet
pools:
  web:
    backends: [198.51.100.11, 198.51.100.12]
    health: {type: http, path: /}
services:
  web:
    listen: 192.0.2.10:80
    mode: fullnat # needs no change on the backends
    pool: web
