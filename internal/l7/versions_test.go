package l7_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"reflect"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/labtest"
)

// rerun runs tests again, under a name by which their fixtures know to use TLS, and
// this client in place of any that they ask for.
func rerun(t *testing.T, client string, tests ...func(*testing.T)) {
	for _, test := range tests {
		t.Run("over-"+client+"/"+path.Ext(runtime.FuncForPC(reflect.ValueOf(test).Pointer()).Name())[1:], test)
	}
}

// rerunWith returns the version of HTTP that rerun has chosen for a test, or 0.
func rerunWith(t *testing.T) (version int, ngtcp2 bool) {
	_, rest, _ := strings.Cut(t.Name(), "/over-")
	client, _, _ := strings.Cut(rest, "/")
	return map[string]int{"h1": 1, "h2": 2, "h3": 3, "ngtcp2": 3}[client], client == "ngtcp2"
}

// The tests that are written with one version of HTTP hold for the others too.
func TestEveryVersionBehavesAlike(t *testing.T) {
	t.Parallel()
	for _, client := range []string{"h2", "h3"} {
		rerun(t, client,
			TestRoutesChangeRequestsAndResponses, TestOneRouteMayForwardRawPaths, TestAHashedFieldChoosesTheBackend, TestMaxForwardsCountsDown,
			TestRetryConditions, TestTimeoutsAreRetriedOnlyIfAsked, TestAPostIsSentAgainOnlyIfItWasNotProcessed, TestBadResponsesDoNotReachClients,
			TestLimitsAndBreakers, TestTheRetryBreaker, TestOnlyASuccessHidesAFailure, TestARefusedReloadChangesNothing,
			TestABackendsStreamLimitFailsNoRequest, TestAClosedIdleConnectionFailsNoRequest, TestARepairedResponseEndsItsConnection,
			TestALoneBackendIsRetriedWhileItRestarts, TestOnlyTheStatusesOfASickBackendEjectIt, TestALowSuccessRateEjects,
			TestALoginIsNotHedgedAndStaysPrivateInARetry, TestAnApplicationsCookieHoldsOnEveryNode, TestAMirrorLeavesStreamsAloneAndTakesItsShare,
			TestASickMirrorCostsTheClientsNothing, TestRouteCountersFollowTheirRouteThroughAReload)
	}
	for _, client := range []string{"h1", "h3"} {
		rerun(t, client, TestRequestsAreRateLimitedByTheRealClient, TestAStreamedBodyIsHedged, TestAClientsDeadlineCountsAgainstNobody)
	}
	rerun(t, "h3", TestOneConnectionSpreadsItsRequests)
}

// These tests need no field of their own in a request, which ngtcp2's client cannot send.
func TestAnotherQUICClientBehavesAlike(t *testing.T) {
	labtest.RequireProgram(t, "gtlsclient")
	t.Parallel()
	rerun(t, "ngtcp2",
		TestBodilessResponses, TestNoLengthIsMadeUpForHeadOrNotModified, TestABrokenResponseDoesNotLookComplete, TestBadResponsesDoNotReachClients,
		TestOneRouteMayForwardRawPaths, TestTimeoutsAreRetriedOnlyIfAsked, TestLimitsAndBreakers, TestARefusedReloadChangesNothing)
}

// ngtcp2Client runs Debian's ngtcp2-client for each request.
type ngtcp2Client struct {
	t     *testing.T
	flags []string
}

var ngtcp2Field = regexp.MustCompile(`(?m)^http: stream 0x0 \[(:?[^:]+): (.*)\]$`)

func (c ngtcp2Client) RoundTrip(request *http.Request) (*http.Response, error) {
	if len(request.Header) > 0 {
		c.t.Errorf("gtlsclient cannot send %v", request.Header)
	}
	downloads := c.t.TempDir()
	args := append([]string{"--exit-on-all-streams-close", "--no-quic-dump", "--no-http-dump", "--download", downloads, "-m", request.Method}, c.flags...)
	if request.Body != nil && request.Body != http.NoBody {
		body, err := io.ReadAll(request.Body)
		upload := filepath.Join(c.t.TempDir(), "upload")
		if err := errors.Join(err, os.WriteFile(upload, body, 0o600)); err != nil {
			return nil, err
		}
		args = append(args, "--data", upload)
	}
	output, err := exec.CommandContext(request.Context(), "gtlsclient", append(args, request.URL.Hostname(), request.URL.Port(), request.URL.String())...).CombinedOutput()
	if err != nil || !bytes.Contains(output, []byte("HTTP stream 0 closed with error code 256")) { // H3_NO_ERROR
		return nil, errors.Join(err, fmt.Errorf("gtlsclient did not finish: %s", output[max(0, len(output)-500):]))
	}
	response := &http.Response{Header: http.Header{}, Body: http.NoBody}
	for _, field := range ngtcp2Field.FindAllStringSubmatch(string(output), -1) {
		if field[1] == ":status" {
			response.StatusCode, _ = strconv.Atoi(field[2])
		} else {
			response.Header.Add(field[1], field[2])
		}
	}
	if files, _ := filepath.Glob(filepath.Join(downloads, "*")); len(files) == 1 {
		response.Body, err = os.Open(files[0])
	}
	return response, err
}

func TestAnotherQUICClientMigrates(t *testing.T) {
	labtest.RequireProgram(t, "gtlsclient")
	t.Parallel()
	r := newFixture(t)
	c, body := r.serve("", r.tlsKeys(), server(t, mirror)).client(3), strings.Repeat("0123456789", 30_000)
	for _, flags := range []string{"--change-local-addr=10ms", "--change-local-addr=10ms --nat-rebinding", "--key-update=10ms"} {
		c.Transport = ngtcp2Client{t, strings.Fields(flags + " --delay-stream=50ms")}
		expect(t, "the body's arrival with "+flags, c.send(c.request(http.MethodPost, "/", strings.NewReader(body))).mirrored(t).Body == body, true)
	}
}

func TestEveryVersionKeepsTheClientLimits(t *testing.T) {
	eachVersionPair(t, "max_header_size: 1KiB, max_body_size: 10, max_connections: 1", mirror, func(t *testing.T, r *fixture, c client, front int) {
		post := func(body io.Reader) int { return c.send(c.request(http.MethodPost, "/", body)).status }
		expect(t, "the status at the limit", post(strings.NewReader("0123456789")), http.StatusOK)
		expect(t, "the status on a second connection", r.client(front).get("/").status, 0)
		for what, want := range map[string]func() bool{
			"a long body gets 413":         func() bool { return post(strings.NewReader("0123456789a")) == http.StatusRequestEntityTooLarge },
			"a long stream gets 413":       func() bool { return post(unknownLength("0123456789a")) == http.StatusRequestEntityTooLarge },
			"a long head is not passed on": func() bool { return c.get("/", "X", strings.Repeat("x", 2000)).status != http.StatusOK },
		} {
			eventually(t, what, want) // a connection that has been closed still counts for a moment
		}
		expect(t, "the backend's failures", r.MustStatus().Pools[0].Backends[0].HTTP.Failures, 0)
	})
}

func TestEveryVersionKeepsTheClientTimeouts(t *testing.T) {
	eachVersionPair(t, "idle_timeout: 500ms, timeouts: {body: 200ms}", mirror, func(t *testing.T, r *fixture, c client, _ int) {
		body, stalled := io.Pipe()
		go fmt.Fprint(stalled, "a")
		answered := make(chan result)
		go func() { answered <- c.send(c.request(http.MethodPost, "/", body)) }()
		eventually(t, "the stalled upload is ended", func() bool { return r.faults("slow_client") == 1 })
		stalled.Close()
		expect(t, "whether it succeeded", (<-answered).status == http.StatusOK, false)
		c.get("/")
		eventually(t, "the idle connection is closed", func() bool { return r.MustStatus().Services[0].TrackedFlows == 0 })
	})
}

func TestEveryVersionEndsAnOpenStream(t *testing.T) {
	t.Parallel()
	for cause, end := range map[string]func(r *fixture, backend string){
		"a rule":  func(r *fixture, _ string) { r.reconfigure(r.tlsKeys() + ", deny: 127.0.0.1") },
		"a drain": func(r *fixture, backend string) { _, err := r.Drain(r.t.Context(), "app", backend); check(r.t, err) },
	} {
		for version := 1; version <= 3; version++ {
			t.Run(fmt.Sprint(cause, " ", version), func(t *testing.T) {
				t.Parallel()
				r, backend := newFixture(t), server(t, echo)
				stream := r.serve("drain_timeout: 0", r.tlsKeys(), backend).client(version).openEchoStream()
				stream.exchange("a")
				end(r, backend)
				eventually(t, "the stream is cut", stream.cut)
			})
		}
	}
}

// cut reports whether the stream fails to echo a byte, without seeming to be complete.
func (c echoStream) cut() bool {
	go fmt.Fprint(c.to, "x")
	_, err := c.from.Read(make([]byte, 1))
	return err != nil && !errors.Is(err, io.EOF) && !os.IsTimeout(err)
}
