package upstream

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"

	"golang.org/x/net/http/httpguts"

	"example.com/fwd/internal/wire/httpmsg"
)

// requestBody is a body whose Read can be interrupted. While net/http is blocked
// reading from a silent client, it notices neither a stream reset nor cancellation.
type requestBody struct {
	*io.PipeReader
	start func()
}

func newRequestBody(ctx context.Context, call *Call, trailer http.Header) io.ReadCloser {
	body := call.Request.Body
	if _, inMemory := body.(*httpmsg.MemoryBody); inMemory {
		return io.NopCloser(body)
	}
	from, to := io.Pipe()
	context.AfterFunc(ctx, func() { to.CloseWithError(context.Cause(ctx)) })
	// Copying starts at the first Read, because reading body sends the client 100 Continue.
	return requestBody{from, sync.OnceFunc(func() {
		go func() {
			_ = call.contain(func() error { // after a panic, the end of ctx closes the pipe
				if readErr, _ := httpmsg.CopyBody(pipeBodyWriter{to, trailer}, body); readErr != nil {
					to.CloseWithError(readErr)
				}
				return nil
			})
		}()
	})}
}

func (b requestBody) Read(buf []byte) (int, error) {
	b.start()
	return b.PipeReader.Read(buf)
}

var errStreamClosed = errors.New("the backend closed the stream")

// uploadBody ends an upload that net/http gives up without reporting it as written.
type uploadBody struct {
	io.ReadCloser
	upload *Upload
}

func (b uploadBody) Close() error {
	b.upload.end(errStreamClosed)
	return b.ReadCloser.Close()
}

type pipeBodyWriter struct {
	*io.PipeWriter
	trailer http.Header
}

func (pipeBodyWriter) Flush() error { return nil }

func (w pipeBodyWriter) End(trailer httpmsg.Header) error {
	for _, f := range trailer {
		if allowedInTrailer(f.Name) {
			w.trailer.Add(f.Name, f.Value)
		}
	}
	return w.Close()
}

// allowedInTrailer excludes the names that net/http or the backend would reject,
// which would look like a backend failure (RFC 9110, section 6.5.1).
func allowedInTrailer(name string) bool {
	return httpguts.ValidHeaderFieldName(name) && httpguts.ValidTrailerHeader(name) && httpmsg.KindOf(name) == httpmsg.EndToEnd
}
