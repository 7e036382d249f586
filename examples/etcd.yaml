# One node of a fleet whose pools and services come from etcd. Store those with
#   fwd push -c /etc/fwd/fwd.yaml shared.yaml
# docs/etcd.md has a shared.yaml, and the users that etcd needs.
dataplane:
  interfaces: [eth0]
  # Each node's own, for the fleet's fullnat services.
  snat: [198.51.100.200]

etcd:
  endpoints:
    - https://198.51.100.5:2379
    - https://198.51.100.6:2379
    - https://198.51.100.7:2379
  prefix: /fwd/edge
  # ca_file: etcd-ca.pem
  # cert_file: etcd-client.pem
  # key_file: etcd-client.key
  # user: fwd-node
  # password_file: etcd-password
