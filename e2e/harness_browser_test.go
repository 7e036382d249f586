package e2e

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// browser is one tab of Chromium on the balancer's host. It speaks the DevTools
// protocol over two pipes: JSON messages that end in NUL.
type browser struct {
	r        *rig
	commands *os.File
	replies  *bufio.Reader
	session  string
	calls    int
	// pageErrors are uncaught exceptions, and the errors that the browser logged.
	pageErrors []string
}

func (r *rig) openDashboard() *browser {
	r.t.Helper()
	labtest.RequireProgram(r.t, "chromium")
	theirCommands, commands, err := os.Pipe()
	r.check(err)
	replies, theirReplies, err := os.Pipe()
	r.check(err)
	profile, err := os.MkdirTemp("", "fwd-chromium-")
	r.check(err)
	// As root it starts only without its sandbox. The host has no route out.
	cmd := exec.Command("chromium", "--headless", "--no-sandbox", "--no-zygote", "--disable-gpu", "--disable-dev-shm-usage", "--no-proxy-server",
		"--disable-background-networking", "--disable-extensions", "--remote-debugging-pipe", "--user-data-dir="+profile, "--no-startup-window")
	cmd.ExtraFiles, cmd.Env = []*os.File{theirCommands, theirReplies}, append(os.Environ(), "HOME="+profile, "TMPDIR="+profile)
	process, err := r.Balancer.Start(cmd)
	r.check(errors.Join(err, theirCommands.Close(), theirReplies.Close(), replies.SetDeadline(time.Now().Add(3*stallTimeout))))
	r.t.Cleanup(func() {
		_ = syscall.Kill(-process.PID(), syscall.SIGKILL) // with its helpers
		<-process.Done()
		r.check(errors.Join(commands.Close(), replies.Close(), os.RemoveAll(profile)))
	})
	b := &browser{r: r, commands: commands, replies: bufio.NewReader(replies)}
	target := b.call("Target.createTarget", site.Keys{"url": "about:blank"}).TargetID
	b.session = b.call("Target.attachToTarget", site.Keys{"targetId": target, "flatten": true}).SessionID
	b.call("Log.enable", nil)
	b.call("Runtime.enable", nil)
	b.resize(1440, 900)
	b.call("Page.navigate", site.Keys{"url": "http://" + monitorAddress + "/"})
	return b
}

// browserResult has the fields of all the replies that tests read.
type browserResult struct {
	TargetID, SessionID string
	Result              struct{ Value string }
}

func (b *browser) call(method string, params site.Keys) browserResult {
	b.r.t.Helper()
	b.calls++
	request := site.Keys{"id": b.calls, "method": method}
	if params != nil {
		request["params"] = params
	}
	if b.session != "" {
		request["sessionId"] = b.session
	}
	message, err := json.Marshal(request)
	b.r.check(err)
	_, err = b.commands.Write(append(message, 0))
	b.r.check(err)
	for {
		text, err := b.replies.ReadString(0)
		b.r.check(err)
		reply := fromJSON[struct {
			ID            int
			Method        string
			Result        browserResult
			Error, Params json.RawMessage
		}](b.r.t, strings.TrimSuffix(text, "\x00"))
		switch {
		case reply.Error != nil:
			b.r.t.Fatalf("%s: %s", method, reply.Error)
		case reply.ID == b.calls:
			return reply.Result
		case reply.Method == "Runtime.exceptionThrown", reply.Method == "Log.entryAdded" && strings.Contains(text, `"level":"error"`):
			b.pageErrors = append(b.pageErrors, string(reply.Params))
		}
	}
}

func (b *browser) resize(width, height int) {
	b.call("Emulation.setDeviceMetricsOverride", site.Keys{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false})
}

func (b *browser) setColorScheme(scheme string) {
	b.call("Emulation.setEmulatedMedia", site.Keys{"features": []site.Keys{{"name": "prefers-color-scheme", "value": scheme}}})
}

func (b *browser) pressEnter() {
	b.call("Input.dispatchKeyEvent", site.Keys{"type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r"})
}

// filter types over the text of the dashboard's filter.
func (b *browser) filter(text string) {
	b.eval(`one("#filter").focus() ?? one("#filter").select()`)
	b.call("Input.insertText", site.Keys{"text": text})
}

func (b *browser) expectNoErrors() {
	b.r.t.Helper()
	if len(b.pageErrors) > 0 {
		b.r.t.Errorf("the browser complains: %v", b.pageErrors)
	}
}

// eval returns the value of a JavaScript expression as text, or what it throws.
// In it, one(selector) and all(selector) find elements, and cell(panel, row, title) gives a cell's text.
func (b *browser) eval(expression string) string {
	b.r.t.Helper()
	const wrapper = `{ const one = (s) => document.querySelector(s), all = (s) => [...document.querySelectorAll(s)];
		const cell = (panel, row, title) => all(panel + " tbody tr").find((r) => r.cells[0].innerText.startsWith(row)).querySelector("[data-title='" + title + "']").innerText;
		try { String(%s) } catch (error) { String(error) } }`
	return b.call("Runtime.evaluate", site.Keys{"expression": fmt.Sprintf(wrapper, expression)}).Result.Value
}

// await waits until an expression's value contains a text.
func (b *browser) await(expression, want string) {
	b.r.t.Helper()
	b.r.check(lab.Await(b.r.t.Context(), stallTimeout/2, func() error {
		if got := b.eval(expression); !strings.Contains(got, want) {
			return fmt.Errorf("%s is %q, want %q; the page's errors: %v", expression, got, want, b.pageErrors)
		}
		return nil
	}))
}
