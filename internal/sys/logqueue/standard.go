package logqueue

import (
	"log"
	"sync"

	"go.uber.org/zap"
)

// captured is held by the queue that has the standard logger.
var captured sync.Mutex

// CaptureStandard takes the lines of the packages log and log/slog, which libraries use
// unasked, until release is called. It does nothing if another queue has them.
func (q *Queue) CaptureStandard() (release func()) {
	if locked := captured.TryLock(); !locked {
		return func() {}
	}
	out, flags := log.Writer(), log.Flags()
	log.SetFlags(0)
	log.SetOutput(zap.NewStdLog(q.Log).Writer())
	return func() {
		log.SetOutput(out)
		log.SetFlags(flags)
		captured.Unlock()
	}
}

// Standard writes to the standard logger. It is for a library that has one logger for the
// whole process, which would otherwise write to standard error.
type Standard struct{}

func (Standard) Write(line []byte) (int, error) { return len(line), log.Output(1, string(line)) }
