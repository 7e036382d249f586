package command

import "example.com/fwd/internal/admin"

// Drain stops sending new flows to a backend.
func (h *Handler) Drain(pool, backend string) ([]admin.Backend, error) {
	if err := h.changeBackend(h.components.Pools.Drain, pool, backend, "is draining"); err != nil {
		return nil, err
	}
	return h.Backends(pool, backend)
}

// Enable undoes Drain.
func (h *Handler) Enable(pool, backend string) ([]admin.Backend, error) {
	if err := h.changeBackend(h.components.Pools.Enable, pool, backend, "is enabled"); err != nil {
		return nil, err
	}
	return h.Backends(pool, backend)
}

// changeBackend returns once the workers use the change. The change takes effect even if
// it could not be saved.
func (h *Handler) changeBackend(apply func(pool, backend string) error, pool, backend, effect string) error {
	err := h.components.Queue.Do(func() error {
		defer h.loop.Update()
		return apply(pool, backend)
	})
	if err != nil {
		return err
	}
	return h.awaitSave(backend + " " + effect)
}

// Backends returns the state of each address of a backend. A DNS name can have several.
func (h *Handler) Backends(pool, backend string) ([]admin.Backend, error) {
	return query(h.components.Queue, func() ([]admin.Backend, error) { return h.components.Pools.Members(pool, backend) })
}
