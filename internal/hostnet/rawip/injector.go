package rawip

import (
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// MaxInjected is the longest IP packet that Inject accepts on every kernel: a page,
// minus the overhead of a socket buffer.
const MaxInjected = 3000

// Injector punts a frame to the kernel as if an interface had just received it. Unlike
// a packet sent by a raw socket, the frame passes everything that it would have passed
// without fwd: the reverse path filter, the forwarding sysctl, and netfilter's
// prerouting, input and forward hooks with the right interface name.
//
// Linux has no system call for that. Instead, BPF_PROG_TEST_RUN runs a tiny unattached
// tc program on the frame, which redirects it to the interface's ingress.
//
// It is safe for concurrent use.
type Injector struct{ program *ebpf.Program }

// skBuff is the start of struct __sk_buff, up to its ifindex.
type skBuff struct {
	_       [40]byte
	ifindex uint32
}

// testRun is the argument of BPF_PROG_TEST_RUN.
type testRun struct {
	program, result        uint32
	frameSize, _           uint32
	frame, _               *byte
	repeat, duration       uint32
	contextSize, _         uint32
	context, contextResult *skBuff
}

// OpenInjector loads the program.
func OpenInjector() (*Injector, error) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "fwd_reinject", Type: ebpf.SchedCLS, License: "Dual BSD/GPL",
		Instructions: asm.Instructions{
			asm.LoadMem(asm.R2, asm.R1, int16(unsafe.Offsetof(skBuff{}.ifindex)), asm.Word),
			asm.Mov.Imm(asm.R3, unix.BPF_F_INGRESS),
			asm.FnCloneRedirect.Call(),
			asm.Return(),
		},
	})
	if err != nil {
		return nil, fmt.Errorf("load the program that returns frames to the kernel: %w", err)
	}
	return &Injector{program}, nil
}

// Inject makes an interface receive an Ethernet frame. Generic XDP sees the frame
// again, so the caller must mark it to avoid a loop. Inject neither blocks nor
// allocates.
func (i *Injector) Inject(ifindex int, frame []byte) bool {
	context := skBuff{ifindex: uint32(ifindex)}
	run := testRun{
		program: uint32(i.program.FD()), frame: &frame[0], frameSize: uint32(len(frame)),
		context: &context, contextSize: uint32(unsafe.Sizeof(context)),
	}
	_, _, errno := unix.RawSyscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&run)), unsafe.Sizeof(run))
	return errno == 0 && run.result == 0
}

// Close unloads the program. The injector may be nil.
func (i *Injector) Close() {
	if i != nil {
		_ = i.program.Close()
	}
}
