// Package l7 is the HTTP tier, which runs the modes http and tcp on the kernel's sockets. This
// package builds it from a configuration. A request, or a connection of mode tcp, passes
// through listener, proxy, dispatch and upstream.
//
//   - listener: accepting HTTP/1.1, HTTP/2 and HTTP/3
//   - proxy: routes, header rules and the access log
//   - dispatch: choosing a backend, with retries, sticky sessions and outlier detection
//   - upstream: connections to backends
//   - certs: certificates from files and ACME
//   - breaker: circuit-breaker limits
//   - httpstats: request counters and latencies
//   - rawtcp: quick reads, writes and splices of TCP sockets, and parking of idle ones
//
// It may import sys, wire, policy, config, admin and pool. Start reading at
// proxy/request.go.
package l7
