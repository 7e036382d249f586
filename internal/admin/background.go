package admin

import "example.com/fwd/internal/sys/shell"

// BackgroundNotice is for after an upgrade without systemd. A shell shows its prompt when the old
// process exits, which looks like a stop.
func BackgroundNotice(socket string) string {
	return "the new process runs in the background, out of reach of Ctrl-C; to end it, run `fwd stop --socket " + shell.Quote(socket) + "`"
}
