package lab

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// AcceptXDPFrames sets whether the port receives the frames that an XDP program
// sends from the other end of the veth. A veth receives them only if it has GRO or
// an XDP program of its own. This attaches a program that passes everything, which
// leaves the frames as they were sent.
func (p Port) AcceptXDPFrames(accept bool) error {
	fd := -1
	if accept {
		const xdpPass = 2
		program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
			Name: "lab_pass", Type: ebpf.XDP, Flags: unix.BPF_F_XDP_HAS_FRAGS,
			Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()},
		})
		if err != nil {
			return fmt.Errorf("load an XDP program for %s: %w", p.Name, err)
		}
		defer program.Close()
		fd = program.FD()
	}
	return p.Host.WithLink(p.Name, func(link netlink.Link) error {
		return netlink.LinkSetXdpFdWithFlags(link, fd, unix.XDP_FLAGS_DRV_MODE)
	})
}
