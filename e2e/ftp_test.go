package e2e

import (
	"fmt"
	"io"
	"net/netip"
	"net/textproto"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const ftpPort, firstDataPort, lastDataPort = 21, 30000, 30099

// serveFTP runs vsftpd on each backend, where the file "name" holds that backend's name.
func (r *rig) serveFTP(settings ...string) {
	r.t.Helper()
	labtest.RequireProgram(r.t, "vsftpd")
	vip, listen := r.VIP[r.family], "listen_ipv6=YES\nlisten=NO"
	if vip.Is4() {
		listen = "listen=YES\npasv_address=" + vip.String()
	}
	for _, b := range r.Backends {
		dir := r.t.TempDir()
		file := filepath.Join(dir, "vsftpd.conf")
		r.check(os.WriteFile(filepath.Join(dir, "name"), []byte(b.Name), 0o600))
		r.check(os.WriteFile(file, fmt.Appendf(nil, `%s
run_as_launching_user=YES
seccomp_sandbox=NO
anonymous_enable=YES
no_anon_password=YES
anon_world_readable_only=NO
anon_root=%s
pasv_min_port=%d
pasv_max_port=%d
%s`, listen, dir, firstDataPort, lastDataPort, strings.Join(settings, "\n")), 0o600))
		server, err := b.Start(exec.Command("vsftpd", file))
		r.check(err)
		logOnFailure(r.t, "vsftpd", server)
		labtest.Eventually(r.t, func() error {
			conn, err := b.Dial(r.t.Context(), "tcp", r.at(b.Addrs, ftpPort).String())
			if err == nil {
				conn.Close()
			}
			return err
		})
	}
	service := r.Service("tcp", ftpPort)
	service["listen"] = []string{r.at(r.VIP, ftpPort).String(), fmt.Sprintf("%s-%d", r.at(r.VIP, firstDataPort), lastDataPort)}
	r.config.Services = map[string]site.Keys{"ftp": service}
}

// ftpSession is a control connection that is logged in.
type ftpSession struct {
	*rig
	control *textproto.Conn
}

func (r *rig) logInToFTP() ftpSession {
	r.t.Helper()
	conn, err := r.client.Dial(r.t.Context(), "tcp", r.at(r.VIP, ftpPort))
	r.check(err)
	r.t.Cleanup(func() { conn.Close() })
	r.check(conn.SetDeadline(time.Now().Add(labtest.Timeout)))
	s := ftpSession{r, textproto.NewConn(conn)}
	s.expect(220)
	s.ask("USER anonymous", 230)
	return s
}

func (s ftpSession) expect(code int) string {
	s.t.Helper()
	_, message, err := s.control.ReadResponse(code)
	s.check(err)
	return message
}

func (s ftpSession) ask(command string, code int) string {
	s.t.Helper()
	s.check(s.control.PrintfLine("%s", command))
	return s.expect(code)
}

// passive returns the address that the server gives for the next data connection.
func (s ftpSession) passive() netip.AddrPort {
	s.t.Helper()
	if s.family == site.IPv6 {
		var port uint16
		_, err := fmt.Sscanf(s.ask("EPSV", 229), "Entering Extended Passive Mode (|||%d|)", &port)
		s.check(err)
		return s.at(s.VIP, port)
	}
	var ip [4]byte
	var high, low uint16
	_, err := fmt.Sscanf(s.ask("PASV", 227), "Entering Passive Mode (%d,%d,%d,%d,%d,%d)", &ip[0], &ip[1], &ip[2], &ip[3], &high, &low)
	s.check(err)
	return netip.AddrPortFrom(netip.AddrFrom4(ip), high<<8|low)
}

// fetchName fails if the data connection reaches another server than the session's.
func (s ftpSession) fetchName() string {
	s.t.Helper()
	data, err := s.client.Dial(s.t.Context(), "tcp", s.passive())
	s.check(err)
	defer data.Close()
	s.check(data.SetDeadline(time.Now().Add(labtest.Timeout)))
	s.ask("RETR name", 150)
	name, err := io.ReadAll(data)
	s.check(err)
	s.expect(226)
	return string(name)
}

func TestPassiveFTPOutlivesTheTTLADrainAndAnUpgrade(t *testing.T) {
	each(t, site.Modes, site.Options{Backends: 2, Queues: 1}, func(t *testing.T, r *rig) {
		r.serveFTP()
		r.useRoundRobin()
		r.pool()["persistence"] = site.Keys{"ttl": shortTTL.String()}
		r.start()
		session := r.logInToFTP()
		home := r.Backend(session.fetchName())
		drain := func() { r.backendCommand("drain", r.backendName(home)) }
		for _, change := range []func(){func() {}, drain, r.upgrade} {
			change()
			outwaitTTL()
			session.fetchName()
		}
		if shown := r.backendStatus(home); shown.State != "draining" {
			t.Errorf("with a session open, the backend is %s", shown.State)
		}

		session.ask("QUIT", 221)
		r.check(session.control.Close())
		r.backendCommand("drain", r.backendName(home), "--wait")
		if next := r.logInToFTP().fetchName(); next == home.Name || r.backendStatus(home).State != "drained" {
			t.Errorf("the next session went to %s, and %s is %s", next, home.Name, r.backendStatus(home).State)
		}
	})
}
