# The files of this folder have every key between them, and must always load.
version: 1
dataplane:
  interfaces: [eth0]
  cpus: [2]
  xdp_mode: native
  busy_poll: true
  offload: true
  max_flows: 1_000
  snat: 10.0.0.200
  manage_addresses: false
  neighbor_refresh: 7s
  timeouts: {half_open: 1s, established: 1h, closing: 3s, udp: 4s}
admin: {socket: /run/other.sock, listen: "127.0.0.1:9470"}
state_dir: /srv/fwd
bgp:
  asn: 65001
  router_id: 10.0.0.2
  communities: ["65000:100"]
  med: 5
  prepend: 1
  hold_time: 30s
  graceful_restart: 20s
  withdraw_wait: 0
  peers:
    - {address: 10.0.0.1, asn: 65000, source: 10.0.0.2, next_hop: 10.0.0.2, multihop: 2, password: secret}
    - {address: 10.0.0.9, asn: 65000, password_file: key32}
fleet: {listen: 10.0.0.2, peers: [10.0.0.3], key_file: key32, share_flows: false, share_health: false, share_rate_limits: true, catch_up_timeout: 5s}
etcd: {endpoints: ["https://10.0.0.5:2379"], prefix: /edge, node: lb1, ca_file: cert.pem, cert_file: cert.pem, key_file: key.pem, user: fwd, password_file: key32}
