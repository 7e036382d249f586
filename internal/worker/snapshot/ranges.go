package snapshot

// MayBeIdle reports whether a healthy backend may have the port closed to which the listener
// sends a client. That is so for a port of a range, unless the backend has one of its own.
func (l *Listener) MayBeIdle(b *Backend) bool { return l.ports.first != l.ports.last && b.Port == 0 }
