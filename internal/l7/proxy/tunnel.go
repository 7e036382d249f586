package proxy

import (
	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/sys/concurrent"
)

// tunnel switches protocols, and leaves the attempt and the rest of the request to a relay.
func (r *request) tunnel(attempt *dispatch.Attempt) error {
	client, release, err := r.SwitchProtocols(attempt.Response)
	if err != nil {
		return r.noteWriteError(err)
	}
	closing := concurrent.AfterFunc(attempt.Context(), func() { client.Close() })
	pair := &relay{client: client, backend: attempt.Tunnel}
	pair.admit = func(in, out int) error {
		if !r.allowed() {
			return denied
		}
		if err := r.service.pace(attempt.Context(), in+out, nil); err != nil {
			return err
		}
		attempt.MarkProgress()
		attempt.CountBytes(in, out)
		if in > 0 {
			r.countIn(in)
		} else {
			r.countOut(out)
		}
		return nil
	}
	pair.done = func(panicked error) {
		defer release()
		defer r.finish()
		defer attempt.Close()
		closing.Stop()
		r.fault = attempt.CancelCause()
		if panicked != nil {
			r.fault = dispatch.Panicked(panicked)
		}
	}
	r.tunnelled = true
	pair.start()
	return nil
}
