dataplane:
  interfaces:
    - "eth0"
pools:
  tcp-192.0.2.10-0:
    policy: least_conn
    persistence: {ttl: 60s, ipv4_prefix: 32}
    backends:
      - "10.0.0.11"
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
    persistence: {ttl: 360s, ipv4_prefix: 32}
    backends:
      - "10.0.0.11"
      - {address: "10.0.0.12", priority: 1}
services:
  tcp-192.0.2.10-0:
    listen:
      - "192.0.2.10:1-79"
      - "192.0.2.10:81-65535"
    protocol: tcp
    mode: dsr
    pool: tcp-192.0.2.10-0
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
    listen:
      - "192.0.2.11:1-65535"
    protocol: tcp
    mode: ipip
    pool: tcp-192.0.2.11-0
# input:3: max_connections counts only open flows, where an upper threshold also counts closed ones, and has no lower threshold: a backend gets flows as soon as it is below it
# input:6: the server is left out: a service has one mode and tunnel port, and this one's are those of its other nat servers
# input:7: the server is left out: backend "127.0.0.1" is a loopback address
# input:8: one-packet scheduling has no equivalent: a client's datagrams stay with one backend until idle_timeout
# input:10: the weights are scaled down to at most 65535
# input:10: fwd's hash is not that of mh, so clients change their backend once
# input:12: the tunnel's checksum option has no equivalent: the packets go without it
# input:16: the service is left out: firewall marks are not seen by fwd; name each IPv4 address that gets this one, with --fwmark 7=ADDRESS:PORT
# input:18: the service is left out: SCTP has no equivalent
# input:19: scheduler "lblc" has no equivalent: policy maglev takes its place
# input:19: persistence engine "sip" has no equivalent: clients are told apart by address
# input:19: the service is left out: it has no server that can be imported
# input:20: the service is left out: "www.example:http" is not an IP address and port, as `ipvsadm-save -n` would show them
# input: the rules have no health checks or timeouts, and may lack thresholds: give each pool a health key, and see `ipvsadm -Ln --thresholds` and `ipvsadm -L --timeout`
# input: a pool remembers at most persistence.max_entries clients, where IPVS has no limit: raise it for more than some tens of thousands
# input: in nat, fwd also ejects a backend that refuses or ignores clients, which IPVS never does; `passive: false` in a pool turns that off
# input: IPVS works on every interface: see that dataplane.interfaces has all that face clients or backends
