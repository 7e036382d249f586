// Package wire reads and writes protocols. Its packages work on bytes, and open no
// socket.
//
//   - packet: parsing, rewriting and building Ethernet, IP, TCP, UDP, ICMP and tunnel
//     headers
//   - reassembly: joining IP fragments
//   - syncookie: making and checking SYN cookies
//   - quiclb: QUIC-LB connection IDs
//   - flowstate: a flow's state as plain data
//   - httpmsg: HTTP messages of any version, their paths and their forwarding fields
//   - http1: the strict HTTP/1.1 codec
//
// It may import sys and checksum. Start reading at packet/packet.go.
package wire
