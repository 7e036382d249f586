package conntrack

// NewTwin makes an empty table for one worker that hashes keys as t does.
func (t *Table) NewTwin(capacity int) (*Table, error) {
	twin, err := New(capacity, 1)
	if err == nil {
		twin.seed = t.seed
	}
	return twin, err
}

// Clone returns an allocator of its own that would next hand out the same port.
func (p *Ports) Clone() *Ports {
	c := NewPorts()
	for i := range p.taken {
		c.taken[i].Store(p.taken[i].Load())
	}
	c.next.Store(p.next.Load())
	c.used.Store(p.used.Load())
	c.Lasting.Store(p.Lasting.Load())
	return c
}
