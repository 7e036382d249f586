package command

import "example.com/fwd/internal/admin"

// Drain stops sending new flows to a backend.
func (h *Handler) Drain(pool, backend string) ([]admin.Backend, error) {
	return h.changeBackend(h.components.Pools.Drain, pool, backend, "is draining")
}

// Enable undoes Drain.
func (h *Handler) Enable(pool, backend string) ([]admin.Backend, error) {
	return h.changeBackend(h.components.Pools.Enable, pool, backend, "is enabled")
}

// changeBackend returns once the workers use the change. The change takes effect even if
// it could not be saved.
func (h *Handler) changeBackend(apply func(pool, backend string) error, pool, backend, effect string) ([]admin.Backend, error) {
	err := h.components.Queue.Do(func() error {
		defer h.loop.Update()
		return apply(pool, backend)
	})
	if err == nil {
		err = h.awaitSave(backend + " " + effect)
	}
	if err != nil {
		return nil, err
	}
	return h.Backends(pool, backend)
}

// Backends returns the state of each address of a backend. A DNS name can have several.
func (h *Handler) Backends(pool, backend string) ([]admin.Backend, error) {
	return query(h.components.Queue, func() ([]admin.Backend, error) { return h.components.Pools.Members(pool, backend) })
}
