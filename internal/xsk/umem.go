package xsk

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"
)

// umem is the packet buffers, in a file of memory that another process can map.
// Behind them is room for the length and the entries of a list of frames.
type umem struct {
	fd      int
	mapping []byte
	frames  []byte
	list    []uint64
}

func umemSize(frames int) int { return frames*FrameSize + 8*(frames+1) }

func (u *umem) create(frames int) (err error) {
	if u.fd, err = unix.MemfdCreate("fwd-packets", unix.MFD_CLOEXEC); err != nil {
		return err
	}
	if err := unix.Ftruncate(u.fd, int64(umemSize(frames))); err != nil {
		return err
	}
	return u.mmap(frames)
}

func (u *umem) mmap(frames int) (err error) {
	var file unix.Stat_t
	if err := unix.Fstat(u.fd, &file); err != nil {
		return err
	}
	if file.Size != int64(umemSize(frames)) {
		return errors.New("they are not of the size that this version uses")
	}
	if u.mapping, err = unix.Mmap(u.fd, 0, umemSize(frames), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE); err != nil {
		return err
	}
	u.frames = u.mapping[:frames*FrameSize]
	u.list = unsafe.Slice((*uint64)(unsafe.Pointer(&u.mapping[len(u.frames)])), frames+1)
	return nil
}

func (u *umem) close() {
	if u.mapping != nil {
		_ = unix.Munmap(u.mapping) // fails only for a range that is not a mapping
	}
	if u.fd >= 0 {
		_ = unix.Close(u.fd)
	}
	*u = umem{fd: -1}
}
