package l7_test

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// view is all that client and backend saw of one exchange, by aspect. What was absent is "".
type view map[string]string

// add appends what was seen of a further message.
func (v view) add(next view) {
	for aspect, value := range next {
		v[aspect] += value
	}
}

// readHead returns a message's first line, and adds its fields. It accepts nearly anything.
func (v view) readHead(from *bufio.Reader, side string) (first string, err error) {
	for first == "" && err == nil {
		first, err = from.ReadString('\n')
		first = strings.TrimSpace(first)
	}
	if err != nil {
		return "", err
	}
	return first, v.readFields(from, side)
}

func (v view) readFields(from *bufio.Reader, side string) error {
	for aspect := ""; ; {
		line, err := from.ReadString('\n')
		if err != nil || strings.TrimSpace(line) == "" {
			return err
		}
		if name, value, _ := strings.Cut(line, ":"); line[0] != ' ' {
			aspect = v.addField(side, strings.TrimSpace(name), strings.TrimSpace(value))
			if strings.HasPrefix(strings.ToLower(name), "x-order") {
				v[side+" order"] += name + " "
			}
		} else {
			v[aspect] = strings.TrimSuffix(v[aspect], "\n") + " " + strings.TrimSpace(line) + "\n"
		}
	}
}

func (v view) addField(side, name, value string) (aspect string) {
	aspect = side + " " + strings.ToLower(name)
	if date, err := http.ParseTime(value); err == nil && time.Since(date) < time.Hour {
		value = "now"
	}
	v[aspect] += strings.Join(strings.Fields(value), " ") + "\n"
	return aspect
}

func (v view) addHeader(side string, header http.Header) {
	for name, values := range header {
		for _, value := range values {
			v.addField(side, name, value)
		}
	}
}

// readBody takes a message without framing to last until the end of unframed.
func (v view) readBody(from *bufio.Reader, side string, unframed io.Reader) {
	body, chunked := unframed, strings.Contains(strings.ToLower(v[side+" transfer-encoding"]), "chunked")
	length := int64(-1)
	if chunked {
		body = httputil.NewChunkedReader(from)
	} else if _, err := fmt.Sscanf(v[side+" content-length"], "%d", &length); err == nil {
		body = io.LimitReader(from, length)
	}
	content, err := io.ReadAll(body)
	if chunked && err == nil {
		err = v.readFields(from, side+" trailer")
	} else if int64(len(content)) < length && err == nil {
		err = io.ErrUnexpectedEOF
	}
	v.addBody(side, content, err)
}

func (v view) addBody(side string, content []byte, err error) {
	switch {
	case os.IsTimeout(err):
		v[side+" body"] = "stalled"
	case err != nil:
		v[side+" body"] = "cut"
	case len(content) > 40:
		v[side+" body"] += fmt.Sprintf("%d bytes, %.8x", len(content), sha256.Sum256(content))
	default:
		v[side+" body"] += string(content)
	}
}

// scriptedBackend plays its part in one exchange at a time.
type scriptedBackend struct {
	address string
	script  atomic.Pointer[script]
}

type script struct {
	exchange
	mu   sync.Mutex // held while a request is being read into seen
	seen view
}

func newScriptedBackend(t *testing.T, s setup, c credentials) *scriptedBackend {
	b := new(scriptedBackend)
	if s.backHTTP2 {
		b.address = server(t, func(w http.ResponseWriter, r *http.Request) { b.script.Load().serveHTTP2(w, r) })
		return b
	}
	b.address = rawServer(t, func(w rawConn) {
		_ = w.SetDeadline(time.Now().Add(testTimeout))
		if !s.backTLS {
			b.serve(w)
			return
		}
		settings := &tls.Config{Certificates: []tls.Certificate{c.backend.Certificate}, ClientCAs: c.ca.Roots}
		if tune := b.script.Load().backendTLS; tune != nil {
			tune(settings, c)
		}
		b.serve(tls.Server(w, settings))
	})
	return b
}

func (b *scriptedBackend) serve(conn net.Conn) {
	for from, reused := bufio.NewReader(conn), false; ; reused = true {
		_, err := from.Peek(1)
		s := b.script.Load()
		if err != nil || reused && s.backendTLS != nil { // that needs a handshake of its own
			return
		}
		s.answer(conn, from)
		switch {
		case s.withoutAlert:
			return
		case s.closes:
			conn.Close()
		case s.early:
			_, _ = io.Copy(io.Discard, from)
		}
	}
}

func (s *script) answer(conn net.Conn, from *bufio.Reader) {
	s.mu.Lock()
	defer s.mu.Unlock()
	seen := view{}
	defer s.seen.add(seen)
	line, _ := seen.readHead(from, "request")
	line, _, _ = strings.Cut(line, " HTTP/")
	seen["request line"] = line
	if secure, ok := conn.(*tls.Conn); ok {
		state := secure.ConnectionState()
		seen["request tls"] = fmt.Sprint(state.ServerName, " ", len(state.PeerCertificates))
	}
	if s.early {
		fmt.Fprint(conn, s.response)
	} else if seen["request expect"] != "" {
		fmt.Fprint(conn, "HTTP/1.1 100 Continue\r\n\r\n")
	}
	if !s.early || s.later != "" {
		seen.readBody(from, "request", http.NoBody)
	}
	if !s.early {
		time.Sleep(s.delay)
		fmt.Fprint(conn, s.response)
	}
	if strings.HasPrefix(s.response, "HTTP/1.1 101") && seen["request upgrade"] != "" {
		tunnelled, _ := io.ReadAll(io.LimitReader(from, int64(len(s.later))))
		fmt.Fprintf(conn, "got %s", tunnelled)
	}
}

func (s *script) serveHTTP2(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	content, err := io.ReadAll(r.Body)
	s.seen["request line"] = r.Method + " " + r.RequestURI
	s.seen.addField("request", "Host", r.Host)
	s.seen.addHeader("request", r.Header)
	s.seen.addBody("request", content, err)
	s.seen.addHeader("request trailer", r.Trailer)
	response, err := http.ReadResponse(bufio.NewReader(strings.NewReader(s.response)), r)
	if err != nil {
		panic(err)
	}
	defer response.Body.Close()
	maps.Copy(w.Header(), response.Header)
	w.WriteHeader(response.StatusCode)
	if _, err := io.Copy(w, response.Body); err != nil {
		panic(http.ErrAbortHandler)
	}
	for name, values := range response.Trailer {
		w.Header()[http.TrailerPrefix+name] = values
	}
}

// play runs an exchange through a port.
func (p proxyPort) play(e exchange, c credentials) view {
	s, v := &script{exchange: e, seen: view{}}, view{}
	p.backend.script.Store(s)
	settings := &tls.Config{RootCAs: c.ca.Roots, ServerName: "site.test"}
	if e.clientTLS != nil {
		e.clientTLS(settings, c)
	}
	var err error
	if p.frontHTTP2 {
		err = v.askHTTP2(p, e, settings)
	} else {
		err = v.askHTTP1(p, e, settings)
		if settings.ClientSessionCache != nil { // the second time, it can resume
			clear(v)
			err = v.askHTTP1(p, e, settings)
		}
	}
	// A proxy's own error is compared only by its status.
	if status := v["status"]; err != nil {
		return view{"status": cmp.Or(when(os.IsTimeout(err), "stalled"), "none")}
	} else if !strings.Contains(e.response, " "+status[max(0, len(status)-3):]) {
		return view{"status": status}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.Copy(v, s.seen)
	for _, ofOneHop := range []string{"request connection", "response connection"} {
		delete(v, ofOneHop)
	}
	return v
}

func (v view) askHTTP1(p proxyPort, e exchange, settings *tls.Config) error {
	socket, err := net.Dial("tcp", p.address)
	if err != nil {
		return err
	}
	defer socket.Close()
	_ = socket.SetDeadline(time.Now().Add(testTimeout))
	conn := socket
	if p.frontTLS && !e.cleartext {
		secure := tls.Client(socket, settings)
		if err := secure.Handshake(); err != nil {
			return err
		}
		state := secure.ConnectionState()
		v["tls"] = fmt.Sprintln(tls.VersionName(state.Version), state.PeerCertificates[0].DNSNames, state.NegotiatedProtocol, state.DidResume)
		conn = secure
	}
	fmt.Fprint(conn, e.request)
	halfClose := func() { _ = conn.(interface{ CloseWrite() error }).CloseWrite() }
	if e.halfCloses && e.later == "" {
		halfClose()
	}
	sendRest := sync.OnceFunc(func() {
		fmt.Fprint(conn, e.later)
		if e.halfCloses {
			halfClose()
		}
	})
	from := bufio.NewReader(conn)
	for due := max(1, strings.Count(e.request, "Host: site.test")); due > 0; {
		line, err := v.readHead(from, "response")
		if err != nil {
			return err
		}
		sendRest()
		_, line, _ = strings.Cut(line, " ")
		code, reason, _ := strings.Cut(strings.TrimSpace(line), " ")
		v["status"], v["reason"] = v["status"]+code, reason
		if code < "200" && code != "101" {
			continue
		}
		due--
		if !strings.HasPrefix(e.request, "HEAD") && code != "204" && code != "304" {
			v.readBody(from, "response", from)
		}
	}
	v["client is told to close"] = when(strings.Contains(strings.ToLower(v["response connection"]), "close"), "yes")
	return nil
}

func (v view) askHTTP2(p proxyPort, e exchange, settings *tls.Config) error {
	request, err := http.ReadRequest(bufio.NewReader(strings.NewReader(e.request)))
	if err != nil {
		return err
	}
	scheme := cmp.Or(when(p.frontTLS, "https"), "http")
	request.URL, request.RequestURI = &url.URL{Scheme: scheme, Host: p.address, Opaque: "//" + request.Host + request.RequestURI}, ""
	request.TransferEncoding = nil
	transport := &http.Transport{TLSClientConfig: settings, Protocols: new(http.Protocols), DisableCompression: true}
	transport.Protocols.SetHTTP2(true)
	transport.Protocols.SetUnencryptedHTTP2(true)
	transport.ResponseHeaderTimeout = testTimeout
	conn, err := transport.NewClientConn(request.Context(), scheme, p.address)
	if err != nil {
		return err
	}
	defer conn.Close()
	response, err := conn.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	v["status"] = strconv.Itoa(response.StatusCode)
	v.addHeader("response", response.Header)
	v.addBody("response", content, err)
	v.addHeader("response trailer", response.Trailer)
	return nil
}
