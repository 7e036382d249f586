dataplane:
  interfaces:
    - "eth0"
  timeouts:
    established: 2h
pools:
  tcp-shop:
    policy: round_robin
    persistence: {ttl: 360s, ipv4_prefix: 32, ipv6_prefix: 128}
    drain_timeout: 720h
    health:
      type: http
      port: 80
      path: "/healthz?full=1"
      host: "shop.example.com"
      expect_status: ["200-204", "401"]
      expect_body: "(?i)^ok \\d+ [$]\\n?$"
      interval: 3s
      timeout: 500ms
      rise: 1
      fall: 3
      initial_state: down
    backends:
      - {address: "10.0.0.11", weight: 2}
      - "10.0.0.12"
      - {address: "10.0.0.13", weight: 2}
      - {address: "10.0.0.99", backup: true, checked: false}
  fwmark-1:
    policy: maglev
    health:
      type: path
      send_hex: "00"
      expect_reply: false
      interval: 1m
      timeout: 2s
      rise: 1
      fall: 1
    backends:
      - {address: "10.0.0.11", priority: 1}
      - {address: "10.0.0.12", max_connections: 100}
      - {address: "10.0.0.99:8080", priority: 2, checked: false}
  tcp-192.0.2.50-80:
    policy: least_conn
    backends:
      - "10.0.1.1:8080"
      - {address: "10.0.1.2:8080", weight: 2}
      - {address: "10.0.1.10:8080", weight: 10}
      - {address: "10.0.1.7:8080", weight: 7}
      - {address: "10.0.1.5:8080", weight: 5}
  tcp-192.0.2.60-443:
    policy: least_conn
    health:
      type: https
      path: "/"
      host: "www.example.com"
      expect_status: ["200-299"]
      skip_verify: true
      interval: 1m
      timeout: 5s
      rise: 1
      fall: 1
    backends:
      - "10.0.0.11:8443"
  tcp-192.0.2.60-25:
    policy: least_conn
    health:
      type: tcp
      port: [25, 587]
      expect: "220"
      interval: 1m
      timeout: 5s
      rise: 1
      fall: 2
    backends:
      - "10.0.0.11"
  udp-192.0.2.60-53:
    policy: least_conn
    health:
      type: dns
      query: "."
      query_type: "SOA"
      interval: 1m
      timeout: 5s
      rise: 1
      fall: 4
    backends:
      - "10.0.0.11"
  udp-192.0.2.60-123:
    policy: least_conn
    health:
      type: udp
      send_hex: "Ab120f03"
      expect_hex: "1c"
      interval: 1s
      timeout: 5s
      rise: 1
      fall: 2
    backends:
      - "10.0.0.11"
  udp-192.0.2.60-514:
    policy: least_conn
    health:
      type: udp
      send_hex: "00"
      expect_reply: false
      interval: 1h
      timeout: 5s
      rise: 1
      fall: 2
    backends:
      - "2001:db8::11"
  tcp-192.0.2.60-80:
    policy: least_conn
    health:
      type: path
      interval: 3s
      timeout: 5s
      rise: 1
      fall: 2
    backends:
      - "10.0.0.11:8080"
      - "10.0.0.12:8081"
  tcp-192.0.2.60-81:
    policy: least_conn
    health:
      type: path
      interval: 1s
      timeout: 5s
      rise: 1
      fall: 2
    backends:
      - "10.0.0.11"
      - "10.0.0.12"
services:
  tcp-shop:
    listen:
      - "192.0.2.10:80"
      - "192.0.2.11:80"
      - "192.0.2.20:443"
      - "192.0.2.21:443"
      - "192.0.2.30:80"
      - "192.0.2.31:80"
    protocol: tcp
    mode: dsr
    pool: tcp-shop
  fwmark-1:
    listen:
      - "192.0.2.70:80"
    protocol: tcp
    mode: nat
    pool: fwmark-1
  fwmark-1-udp:
    listen:
      - "192.0.2.70:5000-5010"
    protocol: udp
    mode: nat
    pool: fwmark-1
    idle_timeout: 30s
  tcp-192.0.2.50-80:
    listen: "192.0.2.50:80"
    protocol: tcp
    mode: nat
    pool: tcp-192.0.2.50-80
  tcp-192.0.2.60-443:
    listen: "192.0.2.60:443"
    protocol: tcp
    mode: nat
    pool: tcp-192.0.2.60-443
  tcp-192.0.2.60-25:
    listen: "192.0.2.60:25"
    protocol: tcp
    mode: nat
    pool: tcp-192.0.2.60-25
  udp-192.0.2.60-53:
    listen: "192.0.2.60:53"
    protocol: udp
    mode: nat
    pool: udp-192.0.2.60-53
    idle_timeout: 30s
  udp-192.0.2.60-123:
    listen: "192.0.2.60:123"
    protocol: udp
    mode: nat
    pool: udp-192.0.2.60-123
    idle_timeout: 30s
  udp-192.0.2.60-514:
    listen: "192.0.2.60:514"
    protocol: udp
    mode: gue
    gue_port: 6081
    pool: udp-192.0.2.60-514
    idle_timeout: 30s
  tcp-192.0.2.60-80:
    listen: "192.0.2.60:80"
    protocol: tcp
    mode: nat
    pool: tcp-192.0.2.60-80
  tcp-192.0.2.60-81:
    listen: "192.0.2.60:81"
    protocol: tcp
    mode: nat
    pool: tcp-192.0.2.60-81
# input:2: global_defs is left out, but for lvs_timeouts: it is about keepalived itself
# input:5: "lvs_sync_daemon" is left out: the key fleet shares flows between nodes
# input:7: "vrrp_script" is left out: fwd has no VRRP
# input:8: "vrrp_instance" is left out: fwd has no VRRP, and holds the listen addresses itself; for a pair of nodes, keep this block in keepalived and set dataplane.manage_addresses: false
# input:15: the address is left out: "192.0.2.41-40:80" is not an IP address and port, as `ipvsadm-save -n` would show them
# input:16: the address is left out: pool "tcp-shop" has no IPv6 backend for [2001:db8:100::1]:80, and NAT64 and NAT46 are out of scope
# input:17: the address is left out: firewall marks are not seen by fwd; name each IPv4 address that gets this one, with --fwmark 9=ADDRESS:PORT
# input:19: "virtual_server_group" is left out: no virtual_server uses it
# input:21: inhibit_on_failure becomes the longest drain_timeout, for the whole pool: a failed server keeps its TCP connections while its host answers, but not its UDP flows or persistent clients
# input:21: the group's addresses share one pool, so persistence and max_connections hold for all of them together, and not for each
# input:26: persistence_granularity is left out: keepalived does not apply it to a group's addresses; to have it, set the prefix under persistence
# input:32: quorum has no equivalent: the sorry server takes over only when no real server is left
# input:33: "hysteresis" is left out: fwd has no quorum
# input:34: "quorum_down" is left out: fwd runs no scripts
# input:39: max_connections counts only open flows, where an upper threshold also counts closed ones, and has no lower threshold: a backend gets flows as soon as it is below it
# input:42: a pool has one check for all its backends, so this server's is changed to the one at input:47
# input:43: at max_connections fwd refuses further clients, where fo sends them to the next server
# input:47: MISC_CHECK is left out: fwd runs no scripts
# input:47: a path check of the service's own ports takes its place
# input:62: lvs_sched is left out, as by keepalived: "best" is not a value for it
# input:63: the server is left out: address "127.0.0.1" is a loopback address
# input:64: persistence_timeout is left out, as by keepalived: "never" is not a value for it
# input:70: the include is left out: no file matches "nothing/*.conf"
# conf.d/checks.conf:5: the check acts as with enable_sni: it sends the virtualhost as the server's name
# conf.d/checks.conf:8: "digest" is left out: the page's content is not compared; set expect_body to some of its text
# conf.d/checks.conf:10: the check's expect_body is left out: expect_body "(?<=up)" is not a regular expression: invalid named capture
# conf.d/checks.conf:12: http_protocol is changed to 1.1
# conf.d/checks.conf:15: PING_CHECK is left out: fwd sends no pings
# conf.d/checks.conf:20: retry is left out, as by keepalived: "0" is not a value for it
# conf.d/checks.conf:22: SMTP_CHECK only awaits the greeting, and sends no HELO
# conf.d/checks.conf:22: SMTP_CHECK is left out: fwd checks a backend's own address, and not a connect_ip
# conf.d/checks.conf:22: delay_before_retry has no equivalent: retries come at the interval, so a server is down 1m after its first failure, and not 1s
# conf.d/checks.conf:29: the service names no valid protocol, so it is UDP, as in keepalived 2
# conf.d/checks.conf:32: the check is left out: a pool has one kind of check, and the one at conf.d/checks.conf:31 stays
# conf.d/checks.conf:41: require_reply is changed: its bytes before the first x, if it has one, may stand anywhere in the reply
# conf.d/checks.conf:42: "bindto" is left out: checks go from the host's own address, by its routes
# conf.d/checks.conf:49: delay_loop is changed to 1h, which is fwd's limit
# conf.d/checks.conf:50: retry is left out, as by keepalived: "0" is not a value for it
# conf.d/checks.conf:51: UDP_CHECK sends one zero byte, and not random ones
# conf.d/checks.conf:51: delay_before_retry has no equivalent: retries come at the interval, so a server is down 1h after its first failure, and not 1s
# conf.d/checks.conf:56: the check is left out: path "healthz" does not start with a slash
# conf.d/checks.conf:56: a path check of the service's own ports takes its place
# conf.d/checks.conf:62: BFD_CHECK is left out: fwd asks the backend itself; `fwd drain` and `fwd pool weight` take orders from outside
# conf.d/checks.conf:62: a path check of the service's own ports takes its place
# conf.d/checks.conf:63: FILE_CHECK is left out: fwd asks the backend itself; `fwd drain` and `fwd pool weight` take orders from outside
# conf.d/checks.conf:63: a path check of the service's own ports takes its place
# conf.d/checks.conf:65: there is no virtual_server_group "missing"
# conf.d/checks.conf:65: the service is left out: it has no address that can be imported
# conf.d/page.inc:6: regex option "extended" has no equivalent
# conf.d/page.inc:8: the url is left out: a check requests one page, and the first stays
# conf.d/servers/a.conf:3: "nb_get_retry" is left out: it has no equivalent, or no effect where it stands
# conf.d/servers/a.conf:4: "notify_down" is left out: fwd runs no scripts
# conf.d/servers/a.conf:10: a pool has one check for all its backends, so this server's is changed to the one at conf.d/page.inc:1
# input: the lines that begin with @ are read as on the node "first"; --config-id names another
# input: a pool remembers at most persistence.max_entries clients, where IPVS has no limit: raise it for more than some tens of thousands
# input: without inhibit_on_failure, keepalived cuts off the connections of a server that it removes; fwd lets them go on for the pool's drain_timeout, unless that is 0
# input: in nat, fwd also ejects a backend that refuses or ignores clients, which IPVS never does; `passive: false` in a pool turns that off
# input: IPVS works on every interface: see that dataplane.interfaces has all that face clients or backends
