package proxy

import (
	"context"

	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/wire/httpmsg"
)

// pace waits until the service's bandwidth allows so many more bytes. If it has to wait, it first
// calls flush, unless that is nil.
func (s *Service) pace(ctx context.Context, size int, flush func() error) error {
	gate := s.Access.Bandwidth()
	if gate == nil {
		return nil
	}
	wait := gate.Pace(size, acl.Now())
	if wait == 0 {
		return nil
	}
	if flush != nil {
		_ = flush() // the next write gets the same error
	}
	if !concurrent.Sleep(ctx, wait, nil) {
		gate.Pace(-size, acl.Now()) // or a client could cancel its way to the others' share
		return ctx.Err()
	}
	return nil
}

// paceRequest paces a request's head, and its body if that is in memory.
func (r *request) paceRequest() error {
	if r.service.Access.Bandwidth() == nil {
		return nil
	}
	size := len(r.message.Target) + headerSize(r.message.Header)
	if _, inMemory := r.message.Body.(*httpmsg.MemoryBody); inMemory {
		size += int(r.message.Length)
	}
	return r.service.pace(r.ctx, size, nil)
}

// countResponseHead never waits. The body, or the next request, does so for it.
func (r *request) countResponseHead(header httpmsg.Header) {
	if gate := r.service.Access.Bandwidth(); gate != nil {
		gate.Pace(headerSize(header), acl.Now())
	}
}

func headerSize(header httpmsg.Header) (size int) {
	for _, f := range header {
		size += len(f.Name) + len(": ") + len(f.Value) + len("\r\n")
	}
	return size
}
