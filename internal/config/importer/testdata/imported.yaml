dataplane:
  interfaces:
    - "eth0"
pools:
  tcp-192.0.2.10-80:
    policy: round_robin
    persistence: {ttl: 600s, ipv4_prefix: 24}
    backends:
      - {address: "10.0.0.11:8080", weight: 3, max_connections: 1000}
      - {address: "10.0.0.12", weight: 0}
  udp-192.0.2.10-53:
    policy: round_robin
    backends:
      - "10.0.0.11"
  tcp-2001_db8_100__1-443:
    policy: maglev
    persistence: {ttl: 300s, ipv6_prefix: 64}
    backends:
      - {address: "2001:db8::11", weight: 65535}
      - {address: "10.0.0.12", weight: 32767}
  tcp-192.0.2.11-0:
    policy: maglev
    persistence: {ttl: 300s, ipv4_prefix: 32}
    backends:
      - {address: "10.0.0.11", weight: 10}
      - {address: "10.0.0.12", weight: 5, backup: true}
services:
  tcp-192.0.2.10-80:
    listen: "192.0.2.10:80"
    protocol: tcp
    mode: nat
    pool: tcp-192.0.2.10-80
  udp-192.0.2.10-53:
    listen: "192.0.2.10:53"
    protocol: udp
    mode: dsr
    pool: udp-192.0.2.10-53
  tcp-2001_db8_100__1-443:
    listen: "[2001:db8:100::1]:443"
    protocol: tcp
    mode: gue
    gue_port: 6081
    pool: tcp-2001_db8_100__1-443
  tcp-192.0.2.11-0:
    listen: "192.0.2.11:1-65535"
    protocol: tcp
    mode: ipip
    pool: tcp-192.0.2.11-0
# 1: the service is left out: service "tcp-192.0.2.10-80" already listens on tcp 192.0.2.10:80
# 4: the lower threshold has no equivalent: a backend gets flows as soon as it is below max_connections
# 6: the server is left out: a service has one mode and tunnel port, and this one's are those of its other nat servers
# 7: the server is left out: backend "127.0.0.1" is a loopback address
# 8: one-packet scheduling has no equivalent: a client's datagrams stay with one backend until idle_timeout
# 10: fwd's hash is not that of mh, so clients change their backend once
# 12: the tunnel's checksum option has no equivalent: the packets go without it
# 13: scheduler "fo" has no equivalent: the heaviest servers share the traffic, and all others are backups
# 16: the service is left out: firewall marks have no equivalent; list the marked addresses and ports under one service's listen
# 18: the service is left out: SCTP has no equivalent
# 19: scheduler "lblc" has no equivalent: policy maglev takes its place
# 19: persistence engine "sip" has no equivalent: clients are told apart by address
# 19: the service is left out: it has no server that can be imported
# 20: the service is left out: "www.example:http" is not an IP address and port; run `ipvsadm-save -n`
# 0: IPVS rules have no interfaces, health checks or timeouts: review dataplane.interfaces, and give each pool a health key
