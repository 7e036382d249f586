package admin

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"testing"
	"time"
)

func TestAClientThatWasAcceptedIsAnsweredWhileTheServerCloses(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := &HTTPServer{Server: http.Server{Handler: http.NotFoundHandler()}}
	s.Start(listener)
	dial := func() net.Conn {
		conn, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	ask := func(conn net.Conn) {
		t.Helper()
		_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: a\r\n\r\n")
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			t.Fatal(err)
		}
		response.Body.Close()
	}
	silent, idle := dial(), dial()
	ask(idle) // so both have been accepted
	listener.Close()
	finished := make(chan struct{})
	go func() {
		s.Finish(time.Hour)
		close(finished)
	}()
	_, _ = io.Copy(io.Discard, idle) // its end shows that the server is closing
	ask(silent)
	<-finished
}
