// Package hostnet reads and changes the kernel's network state: routes, neighbours and
// addresses.
//
//   - rtnl: rtnetlink requests and announcements
//   - netwatch: following links, routes and neighbours
//   - fib: the workers' copy of the routing table
//   - hostaddr: holding VIPs and SNAT addresses
//   - tc: attaching BPF filters at tc ingress
//   - rawip: handing packets to the kernel, to send or to receive
//   - backendhost: setting up a backend's host, for fwd backend
//   - decap: the BPF decapsulator that fwd backend installs
//
// It may import sys and wire. Start reading at fib/table.go.
package hostnet
