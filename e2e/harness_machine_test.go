package e2e

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
)

// machine is a host with its own system folders and a user's shell. TestTutorials says how it
// differs from a real one.
type machine struct {
	*lab.Host
	t              *testing.T
	lab            *lab.Lab
	address        string
	dir, installed string // dir has a folder for each machine, and their common /home
	shell          *lab.Process
	keyboard       io.Writer
	services       map[string]*lab.Process
}

// enterMachine runs in new mount and UTS namespaces, and goes no further if a mount fails.
const enterMachine = `dir=$1 name=$2; mount --bind "$3" /usr/local; shift 3
hostname "$name"; cd "$dir"
for folder in etc run var; do mount --no-mtab --no-canonicalize --bind "$name/$folder" "/$folder"; done
mount --no-mtab --no-canonicalize --bind home /home
cd "/home/$name"; exec "$@"`

// The user keeps the right to change its IDs, which is all that sudo needs.
const (
	userShell = `setpriv --reuid=user --regid=user --clear-groups --inh-caps=+setuid,+setgid --ambient-caps=+setuid,+setgid bash -o pipefail`
	userTools = `sudo() { setpriv --reuid=0 --regid=0 --clear-groups "$@"; }; scp() { cp "$1" "/home/${2%:}/"; }`
)

var machineFiles = map[string]string{
	"etc/passwd":           "root:x:0:0::/:\nfwd:x:990:990::/:\nuser:x:1000:1000::/:\n",
	"etc/group":            "root:x:0:\nfwd:x:990:\nuser:x:1000:\n",
	"etc/nginx/nginx.conf": "user root; daemon off; master_process off; events {} http { server { listen 80; root /var/www/html; } }",
}

// newMachines takes rows whose second and third elements are a name and an address.
func newMachines(t *testing.T, installed string, rows [][]string) map[string]*machine {
	l, dir := labtest.New(t), t.TempDir()
	network, err := l.AddSwitch("switch")
	labtest.Check(t, err)
	attach := func(name, address string) *lab.Host {
		host := labtest.Host(t, l, name)
		_, err := network.Attach(host, "eth0", 1)
		labtest.Check(t, err)
		labtest.Check(t, host.AddAddress("eth0", netip.MustParsePrefix(address+"/24")))
		return host
	}
	const gateway = "10.0.0.1"
	labtest.Check(t, attach("gateway", gateway).EnableForwarding())
	machines := map[string]*machine{}
	for _, row := range rows {
		m := &machine{Host: attach(row[1], row[2]), t: t, lab: l, address: row[2], dir: dir, installed: installed, services: map[string]*lab.Process{}}
		labtest.Check(t, m.SetRoute(netip.MustParsePrefix("0.0.0.0/0"), netip.MustParseAddr(gateway)))
		m.boot()
		machines[m.Name] = m
	}
	t.Cleanup(func() { labtest.Check(t, l.Close()) }) // before the folder goes
	return machines
}

func (m *machine) boot() {
	for path, text := range machineFiles {
		m.write(path, text)
	}
	for _, folder := range []string{"run", "var", "../home/" + m.Name} {
		labtest.Check(m.t, os.MkdirAll(filepath.Join(m.dir, m.Name, folder), 0o755))
	}
	labtest.Check(m.t, os.Chown(filepath.Join(m.dir, "home", m.Name), 1000, 1000))
	cmd := m.command(userShell)
	var err error
	m.keyboard, err = cmd.StdinPipe()
	labtest.Check(m.t, err)
	m.shell, err = m.StartDaemon(cmd)
	labtest.Check(m.t, err)
	logOnFailure(m.t, "the shell on "+m.Name, m.shell)
	fmt.Fprintln(m.keyboard, userTools)
}

func (m *machine) write(path, text string) {
	path = filepath.Join(m.dir, m.Name, path)
	labtest.Check(m.t, os.MkdirAll(filepath.Dir(path), 0o755))
	labtest.Check(m.t, os.WriteFile(path, []byte(text), 0o644))
}

func (m *machine) command(words string) *exec.Cmd {
	cmd := exec.Command("unshare", "--mount", "--uts", "--propagation", "private", "sh", "-ec", enterMachine, "sh", m.dir, m.Name, m.installed)
	cmd.Args = append(cmd.Args, strings.Fields(words)...)
	cmd.Env = []string{"PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
	return cmd
}

var commandEnd = regexp.MustCompile(`(?s)^(.*)\[exit (\d+)\]\n$`)

// try types a command into the shell, and waits for its end.
func (m *machine) try(command string) (output string, err error) {
	before := len(m.shell.Output())
	fmt.Fprintf(m.keyboard, "{ %s\n} </dev/null; echo \"[exit $?]\"\n", command)
	var ended []string
	labtest.Eventually(m.t, func() error {
		ended = commandEnd.FindStringSubmatch(m.shell.Output()[before:])
		if ended == nil {
			return fmt.Errorf("on %s, `%s` does not end", m.Name, command)
		}
		return nil
	})
	if ended[2] != "0" {
		err = fmt.Errorf("on %s, `%s` exits %s:\n%s", m.Name, command, ended[2], ended[1])
	}
	return ended[1], err
}

var systemctlLine = regexp.MustCompile(`^sudo systemctl (start|enable --now|stop) (.*)`)

// run expects a command to succeed. It stands in for apt and systemctl.
func (m *machine) run(command string) {
	switch control := systemctlLine.FindStringSubmatch(command); {
	case command == "sudo apt install nginx":
		m.run("sudo mkdir -p /var/www/html /var/lib/nginx /var/log/nginx")
		m.startService("nginx")
	case command == "sudo apt install keepalived":
		m.run("sudo mkdir /etc/keepalived")
	case command == "sudo systemctl reenable keepalived":
	case control != nil:
		for name := range strings.FieldsSeq(control[2]) {
			if control[1] == "stop" {
				labtest.Check(m.t, m.services[name].Stop())
			} else {
				m.startService(name)
			}
		}
	case strings.Contains(command, "systemctl") || strings.Contains(command, "apt "):
		m.t.Fatalf("the test has no stand-in for `%s`", command)
	default:
		_, err := m.try(command)
		labtest.Check(m.t, err)
	}
}

// startService returns once the service is up, as systemctl does.
func (m *machine) startService(name string) {
	var words, isUp string
	switch name {
	case "nginx":
		labtest.RequireProgram(m.t, name)
		words, isUp = name, "test -s /run/nginx.pid"
	case "keepalived":
		labtest.RequireProgram(m.t, name)
		words, isUp = "keepalived --dont-fork --log-console --no-syslog --vrrp", "sudo test -s /run/vrrp.pid"
	case "fwd":
		unit, err := os.ReadFile(filepath.Join(m.installed, "lib/systemd/system/fwd.service"))
		labtest.Check(m.t, err)
		setting := func(key string) string {
			return string(regexp.MustCompile(`(?m)^` + key + `=(.*)`).FindSubmatch(unit)[1])
		}
		capabilities := strings.ToLower(strings.NewReplacer("CAP_", "+", " ", ",").Replace(setting("AmbientCapabilities")))
		m.run("sudo install -d -m 700 -o fwd -g fwd /run/fwd /var/lib/fwd /var/log/fwd")
		words = fmt.Sprintf("setpriv --pdeathsig=keep --reuid=%s --regid=%s --clear-groups --inh-caps=%s --ambient-caps=%[3]s %s",
			setting("User"), setting("Group"), capabilities, setting("ExecStart"))
		isUp = "sudo fwd status --json >/dev/null"
	default:
		m.t.Fatalf("the test has no service %s", name)
	}
	p, err := m.StartDaemon(m.command(words))
	labtest.Check(m.t, err)
	m.services[name] = p
	logOnFailure(m.t, name+" on "+m.Name, p)
	labtest.Eventually(m.t, func() error {
		_, err := m.try(isUp)
		return err
	})
}

// startAuthority runs Pebble on the client, has every name lead to lb1, and returns the directory's URL.
func startAuthority(machines map[string]*machine) string {
	client, balancer := machines["client"], machines["lb1"]
	n := asACMENode(httpNodeOn(client.t, client.lab, client.Host))
	n.startPebbleAt(client.address, balancer.address, "")
	issuing, err := n.fetch("https://127.0.0.1:15000/roots/0")
	n.check(err)
	own, _ := n.ca.PEM(n.t)
	for _, m := range machines {
		m.write("etc/ssl/certs/ca-certificates.crt", own+issuing)
		m.write("etc/hosts", balancer.address+" www.example.com\n")
	}
	return "https://" + client.address + ":14000/dir"
}
