package proxy

import "example.com/fwd/internal/l7/dispatch"

// tunnel switches protocols, and leaves the attempt and the rest of the request to a relay.
func (r *request) tunnel(attempt *dispatch.Attempt) error {
	client, release, err := r.SwitchProtocols(attempt.Response)
	if err != nil {
		return r.noteWriteError(err)
	}
	r.tunnelled = true
	go (&relay{passage: &r.passage, owner: r, attempt: attempt, client: client, backend: attempt.Tunnel, release: release}).start()
	return nil
}
