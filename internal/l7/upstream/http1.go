package upstream

import (
	"context"
	"errors"
	"net/http"
	"time"

	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

const (
	// maxInlineBody is the largest body written without a goroutine. It fits the socket's
	// buffer, so the write cannot deadlock with a backend that is busy responding.
	maxInlineBody = 8 << 10
	// bodySentTimeout is how long Close waits, after a complete response, for the
	// upload. If that takes longer, the connection is not reused.
	bodySentTimeout = 20 * time.Millisecond
)

var errTooManyInterim = errors.New("too many interim responses")

// http1Exchange is a request and its response on an HTTP/1.1 connection.
type http1Exchange struct {
	httpmsg.Body // the response's

	pool      *ConnPool
	conn      *http1Conn
	aborter   concurrent.Waiter // aborts conn when the context ends
	call      Call
	response  *httpmsg.Response
	keepAlive bool
	complete  bool // the response has been read to its end
	unusable  bool // nothing was sent, and another connection will do
	stale     bool // a reused connection failed before the response began

	upload  *Upload   // nil if the body went with the head
	proceed chan bool // nil unless the body waits for 100 Continue
}

func (p *ConnPool) doHTTP1(ctx context.Context, call Call) (Exchange, *Failure) {
	for {
		c, err := p.acquireHTTP1(ctx, &call)
		if err != nil {
			return nil, &Failure{Err: err, Unsent: true}
		}
		x := &http1Exchange{pool: p, conn: c, call: call, aborter: concurrent.AfterFunc(ctx, c.abort)}
		err = call.contain(x.roundTrip)
		if err == nil && x.response.Status == http.StatusSwitchingProtocols {
			err = x.switchProtocols(ctx)
		}
		if err == nil {
			return x, nil
		}
		x.Close()
		if !x.unusable || ctx.Err() != nil {
			return nil, &Failure{Err: err, Stale: x.stale}
		}
	}
}

// roundTrip sends the request and reads the head of its response.
func (x *http1Exchange) roundTrip() error {
	err := x.sendIfUsable()
	if err == nil {
		_, err = x.conn.reader.Peek(1)
	}
	if err != nil {
		x.stale = !x.conn.lastUsed.IsZero()
		return err
	}
	return x.receive(&x.call)
}

// sendIfUsable sends nothing if, since its last response, the backend has closed
// the connection or sent stray bytes, which would be taken for the next response.
func (x *http1Exchange) sendIfUsable() error {
	if x.conn.lastUsed.IsZero() {
		return x.Send()
	}
	sent, err := x.conn.raw.SendIfIdle(x)
	if !sent {
		x.unusable, err = true, errAborted
	}
	return err
}

// Send implements rawtcp.Sender.
func (x *http1Exchange) Send() error {
	r, w := x.call.Request, x.conn.writer
	w.WriteRequestHead(r)
	if r.Body == nil {
		return w.End(nil)
	}
	if inMemory, ok := r.Body.(*httpmsg.MemoryBody); ok && len(inMemory.Unread) <= maxInlineBody && !r.ExpectContinue {
		return errors.Join(httpmsg.CopyBody(w, inMemory))
	}
	x.upload = newUpload()
	if r.ExpectContinue {
		x.proceed = make(chan bool, 1)
	}
	go func() { x.upload.end(x.call.contain(func() error { return x.sendBody(r.Body) })) }()
	return nil
}

// sendBody runs in its own goroutine, so that request and response can stream at once.
func (x *http1Exchange) sendBody(body httpmsg.Body) error {
	if x.proceed != nil {
		if err := x.conn.writer.Flush(); err != nil {
			return err
		}
		select {
		case wanted := <-x.proceed:
			if !wanted {
				return errAborted
			}
		case <-time.After(continueTimeout):
		}
	}
	readErr, writeErr := httpmsg.CopyBody(x.conn.writer, body)
	// A write error does not abort the connection, because a backend that stops
	// reading may already have sent its response.
	if readErr != nil {
		x.conn.abort()
		return readErr
	}
	return writeErr
}

func (x *http1Exchange) signalContinue(wanted bool) {
	select {
	case x.proceed <- wanted:
	default:
	}
}

func (x *http1Exchange) receive(call *Call) error {
	for range maxInterim {
		res, keepAlive, err := x.conn.reader.ReadResponse(call.Request)
		switch {
		case err != nil:
			return err
		case res.Status == http.StatusContinue:
			x.signalContinue(true)
		case res.Status == http.StatusSwitchingProtocols:
			x.signalContinue(true)
			x.response, x.complete = res, true
			return nil
		case res.Status >= http.StatusOK:
			accepted := res.Status < http.StatusMultipleChoices
			x.signalContinue(accepted)
			// After a refusal, the rest of the body is worth sending only if that saves both connections.
			saves := keepAlive && call.Request.Proto == http1.Version11 && x.proceed == nil
			res.WantsBody = x.upload != nil && (accepted || saves)
			x.response, x.keepAlive, x.complete = res, keepAlive, res.Body == nil
			if res.Body != nil {
				x.Body, res.Body = res.Body, x
			}
			return nil
		case call.OnInterim != nil:
			call.OnInterim(res.Status, res.Header)
		}
	}
	return errTooManyInterim
}

// switchProtocols waits for the request's end, after which the new protocol begins (RFC 9110, section 7.8).
func (x *http1Exchange) switchProtocols(ctx context.Context) error {
	if x.upload != nil {
		if err := x.upload.Wait(ctx); err != nil {
			return err
		}
	}
	x.response.Tunnel = x.conn.toTunnel()
	return nil
}

func (x *http1Exchange) Response() *httpmsg.Response { return x.response }

func (x *http1Exchange) Upload() *Upload { return x.upload }

func (x *http1Exchange) Read(buf []byte) (int, error) {
	n, err := x.Body.Read(buf)
	x.complete = httpmsg.IsEOF(err)
	return n, err
}

func (x *http1Exchange) Close() {
	x.signalContinue(false)
	finished := x.complete && x.awaitBodySent()
	aborted := !x.aborter.Stop()
	if !finished {
		x.conn.abort()
	}
	x.pool.releaseHTTP1(x.conn, x.call.Owner, finished && x.keepAlive && !aborted)
}

func (x *http1Exchange) awaitBodySent() bool {
	if x.upload == nil {
		return true
	}
	ctx, cancel := context.WithTimeout(context.Background(), bodySentTimeout)
	defer cancel()
	return x.upload.Wait(ctx) == nil
}
