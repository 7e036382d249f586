package handover

import "example.com/fwd/internal/sys/printable"

// Unwrap keeps the lines of the other process's error, which that has made printable.
func (r remoteError) Unwrap() error { return printable.ParseError(string(r)) }
