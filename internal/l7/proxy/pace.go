package proxy

import (
	"context"
	"time"

	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/wire/httpmsg"
)

// paceRecheck is how soon waiting bytes follow a new limit, or a new share of a fleet's.
const paceRecheck = 500 * time.Millisecond

// pace waits until the service's bandwidth allows so many more bytes. If it has to wait, it first
// calls flush, unless that is nil.
func (s *Service) pace(ctx context.Context, size int, flush func() error) error {
	gate := s.Access.Bandwidth()
	if gate == nil {
		return nil
	}
	turn := gate.Pace(size, acl.Now())
	wait := gate.Wait(turn, acl.Now())
	if wait > 0 && flush != nil {
		_ = flush() // the next write gets the same error
	}
	for ; wait > 0; wait = s.Access.Bandwidth().Wait(turn, acl.Now()) {
		if !concurrent.Sleep(ctx, min(wait, paceRecheck), nil) {
			gate.Pace(-size, acl.Now()) // or a client could cancel its way to the others' share
			return ctx.Err()
		}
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
