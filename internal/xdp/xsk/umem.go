package xsk

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// umem is the packet buffers, in a memfd so that a successor can map them. After the
// frames comes freeList, where Yield stores the number of free frames and their
// addresses.
type umem struct {
	fd        int
	frameSize uint64
	mapping   []byte
	frames    []byte
	freeList  []uint64
}

const hugePage = 2 << 20

func (u *umem) size(frames int) int { return frames*int(u.frameSize) + 8*(frames+1) }

// BufferSize is the bytes of the frames of so many groups, which have so many sockets in all.
// LargeFrames doubles it.
func BufferSize(groups, sockets int) int { return (sockets + groups) * ringSize * FrameSize }

// frameOf is the address of the frame that d points into.
func (u *umem) frameOf(d Desc) uint64 { return d.Addr &^ (u.frameSize - 1) }

func (u *umem) create(frames int) (err error) {
	u.fd, err = unix.MemfdCreate("fwd-packets", unix.MFD_CLOEXEC)
	if err != nil {
		return err
	}
	if err := unix.Ftruncate(u.fd, int64(u.size(frames))); err != nil {
		return err
	}
	return u.mmap(frames)
}

func (u *umem) mmap(frames int) (err error) {
	var file unix.Stat_t
	if err := unix.Fstat(u.fd, &file); err != nil {
		return err
	}
	if file.Size != int64(u.size(frames)) {
		return errors.New("they are not of the size that this version uses")
	}
	// Reserve an extra huge page of addresses, so that the file can be aligned to one.
	u.mapping, err = unix.Mmap(-1, 0, u.size(frames)+hugePage, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return err
	}
	aligned := u.mapping[-uintptr(unsafe.Pointer(&u.mapping[0]))%hugePage:]
	const flags = unix.MAP_SHARED | unix.MAP_FIXED | unix.MAP_POPULATE
	if _, err := unix.MmapPtr(u.fd, 0, unsafe.Pointer(&aligned[0]), uintptr(u.size(frames)), unix.PROT_READ|unix.PROT_WRITE, flags); err != nil {
		return err
	}
	u.frames = aligned[:frames*int(u.frameSize)]
	u.freeList = unsafe.Slice((*uint64)(unsafe.Pointer(&aligned[len(u.frames)])), frames+1)
	_ = unix.Madvise(u.frames, unix.MADV_COLLAPSE) // needs Linux 6.1; small pages are only slower
	return nil
}

// register registers the UMEM with the group's first socket.
func (u *umem) register(socket int) error {
	registration := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&u.frames[0]))), Len: uint64(len(u.frames)), Size: uint32(u.frameSize)}
	raw := unsafe.String((*byte)(unsafe.Pointer(&registration)), unsafe.Sizeof(registration))
	if err := unix.SetsockoptString(socket, unix.SOL_XDP, unix.XDP_UMEM_REG, raw); err != nil {
		return fmt.Errorf("lock %d MiB of packet buffers: %w", len(u.frames)>>20, err)
	}
	return nil
}

func (u *umem) close() {
	_ = unix.Munmap(u.mapping) // these fail only for what was never opened
	_ = unix.Close(u.fd)
	*u = umem{fd: -1}
}
