package admin

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"
)

// finalWriteTimeout is how long a client has to read why its stream ended, when fwd stops.
const finalWriteTimeout = 100 * time.Millisecond

type streamItem interface{ Flow | TraceEntry }

// Batch is one line of a streamed response. The last has End set.
type Batch[T streamItem] struct {
	Items []T `json:"items,omitempty"`
	// Lost counts the items so far that were dropped because the queue was full.
	Lost  uint64 `json:"lost,omitempty"`
	End   bool   `json:"end,omitempty"`
	Error string `json:"error,omitempty"`
}

// Inspector is the part of Balancer that looks into the data plane. Its methods may run for a
// long time, concurrently with any others. They return any error from send.
type Inspector interface {
	// Flows sends the flows that match. With kill it ends them first.
	Flows(ctx context.Context, filter FlowFilter, kill bool, send func(Batch[Flow]) error) error
	Explain(ExplainRequest) (Explanation, error)
	// Trace sends an empty batch once the trace is in place, and runs until ctx ends.
	Trace(ctx context.Context, request TraceRequest, send func(Batch[TraceEntry]) error) error
	// Stopped is closed when the balancer stops or has handed over.
	Stopped() <-chan struct{}
}

func serveInspection(mux *http.ServeMux, b Inspector) {
	mux.Handle("GET "+flowsPath, flowsHandler(b, false))
	mux.Handle("DELETE "+flowsPath, flowsHandler(b, true))
	mux.Handle("GET "+explainPath, explainHandler(b))
	mux.Handle("GET "+tracePath, traceHandler(b))
}

const jsonLines = "application/x-ndjson"

// encoding is how a stream's batches are written. The last is always a line of JSON.
type encoding[T streamItem] struct {
	mediaType   string
	appendBatch func([]byte, Batch[T]) ([]byte, error)
}

func jsonLinesEncoding[T streamItem](*http.Request) encoding[T] {
	return encoding[T]{jsonLines, appendLine[T]}
}

func appendLine[T streamItem](b []byte, batch Batch[T]) ([]byte, error) {
	line, err := json.Marshal(batch)
	return append(append(b, line...), '\n'), err
}

func readLine[T streamItem](in *bufio.Reader) (batch Batch[T], err error) {
	line, err := in.ReadBytes('\n')
	if err == nil {
		err = json.Unmarshal(line, &batch)
	}
	return batch, err
}

// streamHandler streams the batches that produce sends. A client that does not read blocks
// only its own response, and cannot delay a stop.
func streamHandler[T streamItem](b Inspector, negotiate func(*http.Request) encoding[T], produce func(context.Context, *http.Request, func(Batch[T]) error) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithCancelCause(r.Context())
		control, encoder, watcherDone := http.NewResponseController(w), json.NewEncoder(w), make(chan struct{})
		go func() {
			defer close(watcherDone)
			select {
			case <-b.Stopped():
				cancel(ErrStopping)
				_ = control.SetWriteDeadline(time.Now().Add(finalWriteTimeout))
			case <-ctx.Done():
			}
		}()
		started, format, data := false, negotiate(r), []byte(nil)
		err := produce(ctx, r, func(batch Batch[T]) (err error) {
			if !started {
				started = true
				w.Header().Set("Content-Type", format.mediaType)
			}
			data, err = format.appendBatch(data[:0], batch)
			if err == nil {
				_, err = w.Write(data)
			}
			return errors.Join(err, control.Flush())
		})
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		cancel(nil)
		<-watcherDone
		// Write errors are ignored: they mean that the client has gone.
		switch {
		case err == nil:
			_ = encoder.Encode(Batch[T]{End: true})
		case started:
			_ = encoder.Encode(Batch[T]{End: true, Error: err.Error()})
		default:
			writeError(w, err)
		}
	})
}

// readStream calls visit with each batch of a streamed response. It has no timeout.
func readStream[T streamItem](ctx context.Context, c Client, method, target string, read func(*bufio.Reader) (Batch[T], error), visit func(Batch[T]) error) error {
	body, err := c.send(ctx, method, target, 0)
	if err != nil {
		return err
	}
	defer body.Close()
	for in := bufio.NewReader(body); ; {
		batch, err := read(in)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err != nil:
			return fmt.Errorf("the answer of fwd at %s broke off (%w); see its log", c.Socket, err)
		case batch.Error != "":
			return fmt.Errorf("the answer is incomplete: %s", batch.Error)
		case batch.End:
			return nil
		}
		if err := visit(batch); err != nil {
			return err
		}
	}
}
