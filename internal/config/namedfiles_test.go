package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
)

func TestEveryNamedFileMustBeComplete(t *testing.T) {
	const web = "services: {web: {listen: 192.0.2.1:443, mode: http, pool: app, %s}}\npools: {app: {backends: [192.0.2.2:80]}}"
	https := func(keys string) string { return strings.Replace(web, "%s", keys, 1) }
	for _, text := range []string{
		smallest + "deny_file: named",
		smallest + "allow_file: named",
		smallest + "deny_countries: [DE]\ngeoip_file: named",
		smallest + "fleet: {listen: 192.0.2.9:7946, peers: [192.0.2.8:7946], key_file: named}",
		https("tls: {certificates: {cert_file: named, key_file: other}}"),
		https("tls: {certificates: {cert_file: other, key_file: named}}"),
		https("tls: {certificates: {cert_file: other, key_file: other}, client_ca_file: named}"),
	} {
		dir := t.TempDir()
		main, named := filepath.Join(dir, "fwd.yaml"), filepath.Join(dir, "named")
		must(t, os.WriteFile(main, []byte(text), 0o600))
		must(t, os.WriteFile(filepath.Join(dir, "other"), nil, 0o600))
		expectRefusal := func(want string) {
			synctest.Test(t, func(t *testing.T) { // on a fake clock, the wait for the writer takes no time
				if _, err := Load(main); err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("%s\ngot %v, want %s", text, err, want)
				}
			})
		}
		writer, err := os.Create(named)
		must(t, err)
		expectRefusal(": the file is still open for writing")
		must(t, writer.Close())
		must(t, os.Remove(named))
		must(t, syscall.Mkfifo(named, 0o600))
		expectRefusal(": nothing came out of this pipe")
		must(t, os.Remove(named))
		must(t, os.Symlink("/dev/zero", named))
		expectRefusal(": this is a device")
	}
}

func TestANamedFileMayBeAPipeOrDevNull(t *testing.T) {
	out, in, err := os.Pipe()
	must(t, err)
	defer out.Close()
	_, err = in.WriteString("198.51.100.0/24\n")
	must(t, errors.Join(err, in.Close()))
	for path, want := range map[string]int{fmt.Sprint("/dev/fd/", out.Fd()): 1, os.DevNull: 0} {
		cfg, err := Parse("fwd.yaml", []byte(smallest+"deny_file: "+path))
		if err != nil || cfg.Access.Prefixes != want {
			t.Errorf("%s: want %d prefixes, got %+v, %v", path, want, cfg, err)
		}
	}
}
