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

// lastWords is how long a client may take to read why its stream has ended.
const lastWords = 100 * time.Millisecond

type streamed interface{ Flow | TraceEntry }

// Batch is one line of a streamed answer. The last has End set.
type Batch[T streamed] struct {
	Items []T `json:"items,omitempty"`
	// Lost counts the items so far for which there was no room.
	Lost  uint64 `json:"lost,omitempty"`
	End   bool   `json:"end,omitempty"`
	Error string `json:"error,omitempty"`
}

// Inspector looks into the data plane. Its methods may run for long, and beside
// anything else. They pass on an error of send.
type Inspector interface {
	// Flows sends the flows that match. With kill it ends them first.
	Flows(ctx context.Context, filter FlowFilter, kill bool, send func(Batch[Flow]) error) error
	Explain(Question) (Explanation, error)
	// Trace sends an empty batch once it sees all that it should, and runs until ctx ends.
	Trace(ctx context.Context, request TraceRequest, send func(Batch[TraceEntry]) error) error
	// Stopped is closed when the balancer stops or has handed over.
	Stopped() <-chan struct{}
}

func serveInspection(mux *http.ServeMux, b Inspector) {
	mux.Handle("GET "+flowsPath, serveFlows(b, false))
	mux.Handle("DELETE "+flowsPath, serveFlows(b, true))
	mux.Handle("GET "+explainPath, serveExplain(b))
	mux.Handle("GET "+tracePath, serveTrace(b))
}

const jsonLines = "application/x-ndjson"

// encoding is how a stream's batches are written. The last is always a line of JSON.
type encoding[T streamed] struct {
	mediaType   string
	appendBatch func([]byte, Batch[T]) ([]byte, error)
}

func inLines[T streamed](*http.Request) encoding[T] { return encoding[T]{jsonLines, appendLine[T]} }

func appendLine[T streamed](b []byte, batch Batch[T]) ([]byte, error) {
	line, err := json.Marshal(batch)
	return append(append(b, line...), '\n'), err
}

func readLine[T streamed](in *bufio.Reader) (batch Batch[T], err error) {
	line, err := in.ReadBytes('\n')
	if err == nil {
		err = json.Unmarshal(line, &batch)
	}
	return batch, err
}

// stream answers with a line for each batch. A client that does not read holds
// up only its own answer, and not a stop.
func stream[T streamed](b Inspector, choose func(*http.Request) encoding[T], produce func(context.Context, *http.Request, func(Batch[T]) error) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithCancelCause(r.Context())
		control, encoder, watched := http.NewResponseController(w), json.NewEncoder(w), make(chan struct{})
		go func() {
			defer close(watched)
			select {
			case <-b.Stopped():
				cancel(ErrStopping)
				_ = control.SetWriteDeadline(time.Now().Add(lastWords))
			case <-ctx.Done():
			}
		}()
		began, chosen, data := false, choose(r), []byte(nil)
		err := produce(ctx, r, func(batch Batch[T]) (err error) {
			if !began {
				began = true
				w.Header().Set("Content-Type", chosen.mediaType)
			}
			if data, err = chosen.appendBatch(data[:0], batch); err == nil {
				_, err = w.Write(data)
			}
			return errors.Join(err, control.Flush())
		})
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		cancel(nil)
		<-watched
		// A failed write means that the client has gone.
		switch {
		case err == nil:
			_ = encoder.Encode(Batch[T]{End: true})
		case began:
			_ = encoder.Encode(Batch[T]{End: true, Error: err.Error()})
		default:
			refuse(w, err)
		}
	})
}

// follow shows visit each batch of a streamed answer, for however long it takes.
func follow[T streamed](ctx context.Context, c Client, method, target string, read func(*bufio.Reader) (Batch[T], error), visit func(Batch[T]) error) error {
	body, err := c.open(ctx, method, target, 0)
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
