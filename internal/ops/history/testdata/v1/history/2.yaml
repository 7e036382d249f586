dataplane: {interfaces: [eth0]}
pools: {web: {backends: [10.0.0.12]}}
services: {web: {listen: 192.0.2.10:80, mode: dsr, pool: web}}
