// Package offheap allocates large pointer-free arrays that the garbage
// collector neither scans nor counts.
package offheap

import (
	"errors"
	"fmt"
	"reflect"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Array is zeroed, page-aligned memory. A page costs nothing until it is
// touched. T must hold no pointers.
type Array[T any] struct {
	Items   []T
	mapping []byte
}

// New maps an array of n items.
func New[T any](n int) (Array[T], error) {
	size := n * int(reflect.TypeFor[T]().Size())
	mapping, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return Array[T]{}, fmt.Errorf("map %d MiB: %w", size>>20, err)
	}
	return Array[T]{unsafe.Slice((*T)(unsafe.Pointer(&mapping[0])), n), mapping}, nil
}

// NewChecked is New, except that under the race detector the array lives on
// the Go heap, the only memory that the detector watches.
func NewChecked[T any](n int) (Array[T], error) {
	if raceDetector {
		return Array[T]{Items: make([]T, n)}, nil
	}
	return New[T](n)
}

// Size is the array's size in bytes.
func (a Array[T]) Size() int {
	return len(a.Items) * int(reflect.TypeFor[T]().Size())
}

// Commit backs the whole array with memory now, on huge pages where the kernel
// grants them, so that no later access waits for a page fault. It leaves the
// contents alone, so the array may be in use.
func (a Array[T]) Commit() error {
	if a.mapping == nil {
		return nil
	}
	_ = unix.Madvise(a.mapping, unix.MADV_HUGEPAGE) // small pages are only slower
	err := unix.Madvise(a.mapping, unix.MADV_POPULATE_WRITE)
	if err != nil && !errors.Is(err, unix.EINVAL) { // before Linux 5.14, pages come on first use
		return fmt.Errorf("commit %d MiB: %w", len(a.mapping)>>20, err)
	}
	return nil
}

// Free unmaps the array. Nothing may use it afterwards.
func (a *Array[T]) Free() {
	if a.mapping != nil {
		_ = unix.Munmap(a.mapping) // fails only for a range that is not a mapping
	}
	*a = Array[T]{}
}
