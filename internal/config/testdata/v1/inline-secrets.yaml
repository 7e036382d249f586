fleet: {listen: 10.0.0.2, peers: 10.0.0.3, key: 5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a}
etcd: {endpoints: "https://10.0.0.5:2379", user: fwd, password: secret}
