package rawtcp

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/lab/labtest"
)

type senderFunc func() error

func (f senderFunc) Send() error { return f() }

func TestConn(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	check(err)
	defer listener.Close()
	socket, err := net.Dial("tcp", listener.Addr().String())
	check(err)
	peer, err := listener.Accept()
	check(err)
	defer peer.Close()
	c := New(socket.(*net.TCPConn))
	defer c.Close()

	check(c.SetReadDeadline(time.Now().Add(10 * time.Millisecond)))
	if _, err := c.Read(make([]byte, 1)); !os.IsTimeout(err) || !c.IsIdle() {
		t.Errorf("a silent peer gave %v, and idle is %t", err, c.IsIdle())
	}
	resumed := make(chan struct{})
	resume := func() { resumed <- struct{}{} }
	c.Wake() // which is not lost for coming first
	c.Park(resume)
	<-resumed
	for range 2 {
		if idle, err := c.ReadSoon(func() error { _, err := c.Read(make([]byte, 1)); return err }); !idle || err != nil {
			t.Fatalf("a silent peer gave %v, and idle is %t", err, idle)
		}
		c.Park(resume)
		_, err = peer.Write([]byte{0})
		check(err)
		<-resumed
		check(c.SetReadDeadline(time.Time{}))
		_, err = c.Read(make([]byte, 1))
		check(err)
	}
	check(c.SetDeadline(time.Now().Add(20 * time.Second)))
	large := bytes.Repeat([]byte("0123456789"), 1<<20) // more than the socket takes at once
	go func() {
		got := make([]byte, len(large))
		_, _ = io.ReadFull(peer, got)
		_, _ = peer.Write(got)
		peer.Close()
	}()
	send := senderFunc(func() error { _, err := c.Write(large); return err })
	if sent, err := c.SendIfIdle(send); !sent || err != nil {
		t.Fatalf("sent is %t, with %v", sent, err)
	}
	if got, err := io.ReadAll(c); !bytes.Equal(got, large) || err != nil {
		t.Errorf("%d of %d bytes came back, with %v", len(got), len(large), err)
	}
	if sent, _ := c.SendIfIdle(send); sent || c.IsIdle() {
		t.Error("a closed connection counts as idle")
	}
}

func TestAReadReportsTheResetThatAWriteMet(t *testing.T) {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	labtest.Check(t, err)
	defer listener.Close()
	for finFirst, want := range map[bool]error{false: syscall.ECONNRESET, true: io.EOF} {
		socket, err := net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr))
		labtest.Check(t, err)
		peer, err := listener.AcceptTCP()
		labtest.Check(t, err)
		if finFirst {
			labtest.Check(t, peer.CloseWrite())
		}
		New(peer).Reset()
		c := New(socket)
		for err == nil {
			_, err = c.Write([]byte{0})
		}
		if _, err := c.Read(make([]byte, 1)); !errors.Is(err, want) {
			t.Errorf("the read gave %v, want %v", err, want)
		}
		c.Close()
	}
}
