package l7_test

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func loggingTo(path string) string {
	return "routes: {respond: {}}, access_log: " + path
}

// awaitLogged sends requests until one is in the file, all of whose lines must be whole.
func awaitLogged(c client, path, mark string) {
	c.t.Helper()
	var text []byte
	eventually(c.t, mark+" is in "+path, func() bool {
		c.get(mark)
		text, _ = os.ReadFile(path)
		return strings.Contains(string(text), mark) && text[len(text)-1] == '\n'
	})
	for line := range strings.Lines(string(text)) {
		expect(c.t, "whether this is JSON: "+line, json.Valid([]byte(line)), true)
	}
}

func TestTheAccessLogRecoversFromABlockedPipe(t *testing.T) {
	t.Parallel()
	for _, cure := range []string{"reload", "replace"} {
		r := newFixture(t)
		path := filepath.Join(r.Dir, "pipe")
		check(t, unix.Mkfifo(path, 0o600))
		reader, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
		check(t, err)
		defer reader.Close()
		check(t, r.apply("", loggingTo(path)))
		c := r.client(1)
		for range 100 { // more than a pipe holds
			c.get("/" + strings.Repeat("x", 1000))
		}
		if cure == "reload" {
			path += ".log"
			check(t, r.apply("", loggingTo(path)))
		} else {
			check(t, os.Remove(path))
		}
		awaitLogged(c, path, "/after")
	}
}

func TestTheAccessLogRecoversFromDeletionAndAFullDisk(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	folder := t.TempDir()
	path := filepath.Join(folder, "log")
	r.Write("services: {web: {mode: http, listen: " + r.Address + ", " + loggingTo(path) + "}}").Start()
	c := r.client(1)
	awaitLoss := func() {
		lost := func() uint64 { return r.MustStatus().Services[0].HTTP.AccessLogLost }
		before := lost()
		eventually(t, "entries are lost", func() bool { return c.get("/").status == http.StatusOK && lost() > before })
	}
	check(t, os.RemoveAll(folder))
	awaitLoss()
	check(t, os.Mkdir(folder, 0o700))
	awaitLogged(c, path, "/again")

	var limit unix.Rlimit
	pid := r.Process().PID
	check(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &limit))
	check(t, unix.Prlimit(pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 20_000, Max: limit.Max}, nil)) // it ends within a line
	for range 200 {
		c.get("/")
	}
	awaitLoss()
	check(t, unix.Prlimit(pid, unix.RLIMIT_FSIZE, &limit, nil))
	awaitLogged(c, path, "/with-room")
}
