pools: {app: {backends: 10.0.0.11}}
services:
  web:
    listen: 127.0.0.1:443
    mode: http
    pool: app
    tls: {certificates: [{cert_file: cert.pem, key_file: key.pem}], min_version: "1.3", client_ca_file: cert.pem, client_auth: optional}
    http3: {server_id: 0a, config_id: 1, nonce_length: 4, key_file: key16}
    accept_proxy_protocol: 10.0.0.200
    trusted_proxies: [10.0.0.0/8]
    request_headers: {remove: Cookie}
    response_headers: {remove: Server}
    timeouts: {header: 1s, body: 2s, response: 3s, stream: 4s}
    max_header_size: 8KiB
    max_body_size: 1MiB
    max_connections: 5
    max_streams: 6
    rate_limits: {requests_per_source: 10/s}
    access_log: stdout
  managed:
    listen: 127.0.0.2:443
    mode: http
    pool: app
    tls: {acme: {hosts: a.example, directory: "https://ca.example/dir", agree_to_terms: true, email: ops@example.com, ca_file: cert.pem, storage_dir: acme}}
    http3: {server_id: 0a, nonce_length: 4, key: 5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a5a}
