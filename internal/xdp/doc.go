// Package xdp gets frames from the network cards to the workers and back.
//
//   - nic: attaching to interfaces, bonds and VLANs, and following their changes
//   - steer: the XDP program, which takes fwd's frames and leaves the kernel the rest
//   - xsk: AF_XDP sockets
//   - flowcache: what lets the XDP program act by itself: cached flows, Maglev tables and rulings on clients
//
// It may import sys, checksum, wire, config, admin and hostnet. Start reading at
// steer/steer.c.
package xdp
