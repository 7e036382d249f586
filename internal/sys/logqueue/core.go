package logqueue

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"example.com/fwd/internal/sys/printable"
)

// fieldOverhead is about what a field takes apart from its text.
const fieldOverhead = 64

// core asks the real core at once whether it wants an entry, so that levels and sampling
// spare the queue. Only the writing is put off.
type core struct {
	zapcore.Core
	queue *Queue
}

func (c core) With(fields []zap.Field) zapcore.Core {
	fields, _ = freeze(fields)
	return core{c.Core.With(fields), c.queue}
}

func (c core) Check(entry zapcore.Entry, all *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if checked := c.Core.Check(entry, nil); checked != nil {
		return all.AddCore(entry, accepted{c, checked})
	}
	return all
}

// Write is for a core that wraps this one, and skips its Check.
func (c core) Write(entry zapcore.Entry, fields []zap.Field) error {
	c.Check(entry, nil).Write(fields...)
	return nil
}

// Sync does nothing, since it must not wait.
func (core) Sync() error { return nil }

// accepted is the core of one entry that the real core wants.
type accepted struct {
	core
	checked *zapcore.CheckedEntry
}

func (a accepted) Write(entry zapcore.Entry, fields []zap.Field) error {
	entry.Message = printable.Escape(entry.Message) // a library's may quote a peer
	a.checked.Entry = entry                         // by now it has its caller and stack
	fields, size := freeze(fields)
	a.queue.add(line{entry: a.checked, fields: fields, size: int64(size + len(entry.Message) + len(entry.Stack))})
	if entry.Level >= zap.PanicLevel { // the process is about to end
		a.queue.flush()
	}
	return nil
}

// freeze returns fields that refer to nothing which the caller may change, and their size.
func freeze(fields []zap.Field) (frozen []zap.Field, size int) {
	for _, field := range fields {
		if field.Interface == nil || field.Type == zapcore.TimeType || field.Type == zapcore.TimeFullType {
			frozen, size = append(frozen, field), size+fieldOverhead+len(field.String)
			continue
		}
		values := zapcore.NewMapObjectEncoder()
		field.AddTo(values)
		for _, key := range slices.Sorted(maps.Keys(values.Fields)) {
			encoded, n := encode(key, values.Fields[key])
			frozen, size = append(frozen, encoded), size+fieldOverhead+n
		}
	}
	return frozen, size
}

func encode(key string, value any) (field zap.Field, size int) {
	text, isText := value.(string)
	if !isText {
		if encoded, err := json.Marshal(value); err == nil {
			return zap.Reflect(key, json.RawMessage(encoded)), len(encoded)
		}
		text = fmt.Sprint(value)
	}
	return zap.String(key, text), len(text)
}

// write returns the error that zap would print to standard error.
func write(entry *zapcore.CheckedEntry, fields ...zap.Field) error {
	var failure errorOutput
	entry.ErrorOutput = zapcore.AddSync(&failure)
	entry.Write(fields...)
	return failure.err
}

type errorOutput struct{ err error }

func (o *errorOutput) Write(text []byte) (int, error) {
	o.err = errors.New(string(text))
	return len(text), nil
}
