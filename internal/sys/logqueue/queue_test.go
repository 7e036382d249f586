package logqueue

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// output blocks until open is closed.
type output struct {
	open chan struct{}

	mu   sync.Mutex
	text bytes.Buffer
	err  error
}

func (o *output) Write(line []byte) (int, error) {
	<-o.open
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.err != nil {
		return 0, o.err
	}
	return o.text.Write(line)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

func (o *output) fail(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.err = err
}

func blocked() (*Queue, *output) {
	out := &output{open: make(chan struct{})}
	encoder := zapcore.NewJSONEncoder(zapcore.EncoderConfig{MessageKey: "msg"})
	return New(zap.New(zapcore.NewCore(encoder, zapcore.AddSync(out), zap.InfoLevel))), out
}

func TestLossesAreBoundedCountedAndReported(t *testing.T) {
	for _, c := range []struct{ size, sent, kept int }{{1, 2 * maxLines, maxLines + 1}, {maxBytes / 4, 10, 3}} {
		synctest.Test(t, func(t *testing.T) {
			q, out := blocked()
			defer q.Close()
			for range c.sent {
				q.Log.Info("line", zap.Error(errors.New(strings.Repeat("x", c.size))))
				q.Log.Debug("unwanted, so not lost")
				synctest.Wait()
			}
			lost := c.sent - c.kept
			if q.Lost() != uint64(lost) || !q.Losing() {
				t.Errorf("%+v: %d lost, losing: %t", c, q.Lost(), q.Losing())
			}
			close(out.open)
			time.Sleep(3 * reportInterval)
			text := out.String()
			if strings.Count(text, `"line"`) != c.kept || strings.Count(text, fmt.Sprintf(`"lines":%d}`, lost)) != 1 || q.Losing() {
				t.Errorf("%+v: losing: %t, and the log ends in %s", c, q.Losing(), text[len(text)-200:])
			}
		})
	}
}

func TestFailedWritesAreLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := blocked()
		out.fail(errors.New("no space left"))
		close(out.open)
		q.Log.Info("line")
		time.Sleep(5 * reportInterval)
		if q.Lost() != 1 || !q.Losing() {
			t.Errorf("%d lost, losing: %t", q.Lost(), q.Losing())
		}
		synctest.Wait()
		out.fail(nil)
		q.Close()
		if !strings.Contains(out.String(), `"lines":1}`) {
			t.Errorf("the log has %s", out)
		}
	})
}

func TestFieldsAreCopied(t *testing.T) {
	q, out := blocked()
	text, list, table := bytes.NewBufferString("old"), []string{"old"}, map[string]string{"k": "old"}
	fields := []zap.Field{zap.Stringer("a", text), zap.ByteString("b", text.Bytes()), zap.Strings("c", list), zap.Any("d", table), zap.Int("e", 1)}
	q.Log.Info("holds up the writer")
	q.Log.With(zap.Stringer("with", text)).Info("line", fields...)
	copy(text.Bytes(), "new")
	list[0], table["k"], fields[4] = "new", "new", zap.Int("e", 2)
	close(out.open)
	q.Close()
	if want := `{"msg":"line","with":"old","a":"old","b":"old","c":["old"],"d":{"k":"old"},"e":1}`; !strings.Contains(out.String(), want) {
		t.Errorf("got %s, want %s", out, want)
	}
}

func TestCloseGivesUpOnABlockedLog(t *testing.T) {
	for _, lines := range []int{2, 2 * maxLines} {
		synctest.Test(t, func(t *testing.T) {
			q, out := blocked()
			for range lines {
				q.Log.Info("line")
			}
			start := time.Now()
			q.Close()
			close(out.open)
			synctest.Wait()
			if took, written := time.Since(start), strings.Count(out.String(), "\n"); took != FlushTimeout || written != 1 {
				t.Errorf("it took %s, and %d lines followed", took, written)
			}
		})
	}
}

func TestStandardLoggersAreCaptured(t *testing.T) {
	q, out := blocked()
	before, release := log.Writer(), q.CaptureStandard()
	log.Print("one")
	slog.Info("two")
	fmt.Fprintln(Standard{}, "three")
	release()
	close(out.open)
	q.Close()
	if want := `{"msg":"one"}{"msg":"INFO two"}{"msg":"three"}`; strings.ReplaceAll(out.String(), "\n", "") != want || log.Writer() != before {
		t.Errorf("got %s", out)
	}
}
