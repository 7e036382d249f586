package steer

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// DropReason is why a BPF program dropped or lost a frame. steer.c has the same list.
type DropReason uint32

const (
	// Unserved frames came on a queue that has no socket.
	Unserved DropReason = iota
	// Standby frames came by the backup member of a bond.
	Standby
	// Bypassed frames got past XDP, and the guard dropped them.
	Bypassed
	// TXFailed frames were sent by the cache, but did not leave.
	TXFailed
)

// Drops returns the count for one reason, over all devices. Any goroutine may call it.
func (s *Steering) Drops(reason DropReason) (frames uint64) {
	var perCPU []uint64
	_ = s.shared["losses"].Lookup(reason, &perCPU) // reads our own open map
	for _, n := range perCPU {
		frames += n
	}
	return frames
}

// TraceTXFailures attaches the tracepoints that count TXFailed. It needs a kernel with
// BTF. A veth counts a failed XDP_TX itself, and its tracepoint would slow down every frame.
func (s *Steering) TraceTXFailures() error {
	var namespace unix.Stat_t
	if err := unix.Stat("/proc/thread-self/ns/net", &namespace); err != nil {
		return fmt.Errorf("identify the network namespace: %w", err)
	}
	var loaded struct {
		Exception   *ebpf.Program `ebpf:"on_exception"`
		RedirectErr *ebpf.Program `ebpf:"on_redirect_err"`
		DevmapXmit  *ebpf.Program `ebpf:"on_devmap_xmit"`
	}
	spec := s.spec.Copy()
	err := spec.Variables["own_namespace"].Set(uint32(namespace.Ino))
	if err == nil {
		err = spec.LoadAndAssign(&loaded, s.options())
	}
	if err != nil {
		return err
	}
	for name, program := range map[string]*ebpf.Program{
		"xdp_exception": loaded.Exception, "xdp_redirect_err": loaded.RedirectErr,
		"xdp_devmap_xmit": loaded.DevmapXmit,
	} {
		tracepoint, failed := link.AttachRawTracepoint(link.RawTracepointOptions{Name: name, Program: program})
		err = errors.Join(err, failed, program.Close())
		if failed == nil {
			s.tracepoints = append(s.tracepoints, tracepoint)
		}
	}
	return err
}
