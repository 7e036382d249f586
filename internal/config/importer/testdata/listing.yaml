dataplane:
  interfaces:
    - "eth0"
pools:
  tcp-192.0.2.10-21:
    policy: round_robin
    persistence: {ttl: 600s, ipv4_prefix: 24}
    backends:
      - {address: "10.0.0.11:2121", weight: 2}
      - {address: "10.0.0.12", weight: 0}
  tcp-192.0.2.10-0:
    policy: least_conn
    persistence: {ttl: 60s, ipv4_prefix: 32}
    backends:
      - "10.0.0.11"
  udp-192.0.2.10-5060:
    policy: maglev
    persistence: {ttl: 120s, ipv4_prefix: 32}
    backends:
      - "10.0.0.11"
  tcp-2001_db8_100__1-443:
    policy: source_hash
    persistence: {ttl: 300s, ipv6_prefix: 56}
    backends:
      - "2001:db8::11"
      - "10.0.0.12"
  tcp-192.0.2.11-443:
    policy: two_choices
    backends:
      - "10.0.0.12"
  fwmark-1:
    policy: round_robin
    backends:
      - "10.0.0.11"
services:
  tcp-192.0.2.10-21:
    listen: "192.0.2.10:21"
    protocol: tcp
    mode: nat
    pool: tcp-192.0.2.10-21
  tcp-192.0.2.10-0:
    listen:
      - "192.0.2.10:1-20"
      - "192.0.2.10:22-65535"
    protocol: tcp
    mode: nat
    pool: tcp-192.0.2.10-0
  udp-192.0.2.10-5060:
    listen: "192.0.2.10:5060"
    protocol: udp
    mode: dsr
    pool: udp-192.0.2.10-5060
  tcp-2001_db8_100__1-443:
    listen: "[2001:db8:100::1]:443"
    protocol: tcp
    mode: gue
    gue_port: 6081
    pool: tcp-2001_db8_100__1-443
  tcp-192.0.2.11-443:
    listen: "192.0.2.11:443"
    protocol: tcp
    mode: ipip
    pool: tcp-192.0.2.11-443
  fwmark-1:
    listen:
      - "192.0.2.70:80"
    protocol: tcp
    mode: dsr
    pool: fwmark-1
  fwmark-1-udp:
    listen:
      - "192.0.2.70:5000-5010"
    protocol: udp
    mode: dsr
    pool: fwmark-1
    idle_timeout: 5m
# input:5: IPVS also takes the data connections of FTP, and fwd does not: add the servers' passive ports to listen, with persistence
# input:10: fwd's hash is not that of sh, so clients change their backend once
# input:10: fwd acts as with sh-fallback: the clients of a backend that is full or has weight 0 go to another
# input:10: persistence engine "sip" has no equivalent: clients are told apart by address
# input:10: one-packet scheduling has no equivalent: a client's datagrams stay with one backend until idle_timeout
# input:12: fwd's hash is not that of mh, so clients change their backend once
# input:13: the tunnel's checksum option has no equivalent: the packets go without it
# input:15: the listing does not show the type of tunnel, so it is taken for ipip; `ipvsadm -Ln --tun-info` shows it
# input:17: the server is left out: "[2001:db8:aaaa:bbbb:cccc::11" is not an IP address and port, as `ipvsadm-save -n` would show them
# input:18: the service is left out: SCTP has no equivalent
# input:21: the service is left out: firewall marks are not seen by fwd; name each IPv6 address that gets this one, with --fwmark 1=ADDRESS:PORT
# input: the listing has no health checks, thresholds or timeouts: give each pool a health key, and see `ipvsadm -Ln --thresholds` and `ipvsadm -L --timeout`
# input: a pool remembers at most persistence.max_entries clients, where IPVS has no limit: raise it for more than some tens of thousands
# input: in nat, fwd also ejects a backend that refuses or ignores clients, which IPVS never does; `passive: false` in a pool turns that off
# input: IPVS works on every interface: see that dataplane.interfaces has all that face clients or backends
