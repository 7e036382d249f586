dataplane: {interfaces: eth0}
geoip_file: countries.mmdb
allow: 10.3.0.0/16
deny: [10.4.0.0/16]
allow_file: prefixes
deny_file: prefixes
allow_countries: SE
deny_countries: DE
unlisted: allow
pools: {web: {backends: 10.0.0.11}}
services:
  web:
    listen: 192.0.2.10:80
    mode: nat
    pool: web
    allow: 10.3.0.0/16
    deny: 10.4.0.0/16
    allow_file: prefixes
    deny_file: prefixes
    allow_countries: SE
    deny_countries: DE
    unlisted: deny
    rate_limits: {flows: {rate: 5/s, burst: 9}, flows_per_source: 60/m, packets: 1000, packets_per_source: 100/s, max_sources: 64}
