package upstream

import (
	"context"
	"errors"
	"net/http"
	"time"

	"example.com/fwd/internal/wire/httpmsg"
)

const (
	// inlineBody fits a socket's buffer, so writing it cannot wait for a backend
	// that is itself waiting to be read.
	inlineBody = 8 << 10
	// sendPatience is how long a complete response waits for the goroutine that
	// sends the body to note that it has finished.
	sendPatience = 20 * time.Millisecond
)

var errTooManyInterim = errors.New("too many interim responses")

// serialExchange is a request and its response on an HTTP/1.1 connection.
type serialExchange struct {
	backend  *Backend
	conn     *serialConn
	detach   func() bool // from the context
	response *httpmsg.Response
	body     httpmsg.Body
	persists bool
	complete bool

	sent    chan error // nil if the body went with the head
	proceed chan bool  // nil unless the body waits for 100 Continue
}

func (b *Backend) doSerial(ctx context.Context, call Call) (Exchange, *Failure) {
	for {
		c, err := b.takeSerial(ctx, &call)
		if err != nil {
			return nil, &Failure{Err: err, Unsent: true}
		}
		x := &serialExchange{backend: b, conn: c, detach: context.AfterFunc(ctx, c.abort)}
		sent, err := x.sendIfSound(call.Request)
		if !sent && ctx.Err() == nil {
			x.Close()
			continue
		}
		if err == nil {
			_, err = c.reader.Peek(1)
		}
		stale := err != nil && !c.used.IsZero()
		if err == nil {
			err = x.receive(&call)
		}
		if err != nil {
			x.Close()
			return nil, &Failure{Err: err, Stale: stale}
		}
		return x, nil
	}
}

// sendIfSound sends nothing if the backend has closed the connection since its
// last response, or has sent stray bytes, which would pass for the next one.
func (x *serialExchange) sendIfSound(r *httpmsg.Request) (sent bool, err error) {
	if x.conn.used.IsZero() {
		return true, x.send(r)
	}
	if sent, err = x.conn.raw.Ask(func() error { return x.send(r) }); !sent {
		err = errAborted
	}
	return sent, err
}

func (x *serialExchange) send(r *httpmsg.Request) error {
	w := x.conn.writer
	w.Request(r)
	if r.Body == nil {
		return w.End(nil)
	}
	if whole, ok := r.Body.(*httpmsg.Whole); ok && len(whole.Rest) <= inlineBody && !r.Continue {
		return errors.Join(httpmsg.Relay(w, whole))
	}
	x.sent = make(chan error, 1)
	if r.Continue {
		x.proceed = make(chan bool, 1)
	}
	go func() { x.sent <- x.sendBody(r.Body) }()
	return nil
}

// sendBody runs beside the reading of the response, so both can stream at once.
func (x *serialExchange) sendBody(body httpmsg.Body) error {
	if x.proceed != nil {
		if err := x.conn.writer.Flush(); err != nil {
			return err
		}
		select {
		case wanted := <-x.proceed:
			if !wanted {
				return errAborted
			}
		case <-time.After(continuePatience):
		}
	}
	readErr, writeErr := httpmsg.Relay(x.conn.writer, body)
	// A backend that stops reading may have answered, so only a broken body
	// ends the connection here.
	if readErr != nil {
		x.conn.abort()
		return readErr
	}
	return writeErr
}

func (x *serialExchange) decide(wanted bool) {
	select {
	case x.proceed <- wanted:
	default:
	}
}

func (x *serialExchange) receive(call *Call) error {
	for range maxInterim {
		res, persists, err := x.conn.reader.ReadResponse(call.Request)
		switch {
		case err != nil:
			return err
		case res.Status == http.StatusContinue:
			x.decide(true)
		case res.Status == http.StatusSwitchingProtocols:
			x.response, res.Tunnel = res, tunnel{x.conn}
			return nil
		case res.Status >= http.StatusOK:
			x.decide(res.Status < http.StatusMultipleChoices)
			x.response, x.persists, x.complete = res, persists, res.Body == nil
			if res.Body != nil {
				x.body, res.Body = res.Body, x
			}
			return nil
		case call.Inform != nil:
			call.Inform(res.Status, res.Header)
		}
	}
	return errTooManyInterim
}

func (x *serialExchange) Response() *httpmsg.Response { return x.response }

func (x *serialExchange) Read(p []byte) (int, error) {
	n, err := x.body.Read(p)
	x.complete = httpmsg.Ended(err)
	return n, err
}

func (x *serialExchange) Ready() bool { return x.body.Ready() }

func (x *serialExchange) Trailer() httpmsg.Header { return x.body.Trailer() }

func (x *serialExchange) Close() {
	x.decide(false)
	reusable := x.persists && x.complete && x.wasSent()
	x.backend.releaseSerial(x.conn, x.detach() && reusable)
}

func (x *serialExchange) wasSent() bool {
	if x.sent == nil {
		return true
	}
	select {
	case err := <-x.sent:
		return err == nil
	case <-time.After(sendPatience):
		return false
	}
}
