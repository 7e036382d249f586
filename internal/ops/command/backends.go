package command

import "example.com/fwd/internal/admin"

// Drain stops sending new flows to a backend.
func (h *Handler) Drain(pool, backend string) ([]admin.Backend, error) {
	return h.changeAndDescribe(h.components.Pools.Drain, pool, backend, "is draining")
}

// Enable undoes Drain.
func (h *Handler) Enable(pool, backend string) ([]admin.Backend, error) {
	return h.changeAndDescribe(h.components.Pools.Enable, pool, backend, "is enabled")
}

func (h *Handler) changeAndDescribe(apply func(pool, backend string) error, pool, typed, effect string) ([]admin.Backend, error) {
	backend, err := h.resolve(pool, typed, nil)
	if err == nil {
		err = h.changeBackend(apply, pool, backend, effect)
	}
	if err != nil {
		return nil, err
	}
	return h.Backends(pool, backend)
}

func (h *Handler) resolve(pool, typed string, others []string) (string, error) {
	return query(h.components.Queue, func() (string, error) { return h.components.Pools.Resolve(pool, typed, others) })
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
	return h.components.Orders.AwaitSaved(backend + " " + effect)
}

// Backends returns the state of each address of a backend. A DNS name can have several.
func (h *Handler) Backends(pool, typed string) ([]admin.Backend, error) {
	backend, err := h.resolve(pool, typed, nil)
	if err != nil {
		return nil, err
	}
	return query(h.components.Queue, func() ([]admin.Backend, error) { return h.components.Pools.Members(pool, backend) })
}

// PoolWarning says whether a pool has no backend left for some clients.
func (h *Handler) PoolWarning(pool string) (admin.PoolWarning, error) {
	return query(h.components.Queue, func() (admin.PoolWarning, error) {
		return admin.PoolWarning{Text: h.components.Pools.Warning(pool)}, nil
	})
}
