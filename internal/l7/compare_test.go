package l7_test

import (
	"cmp"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"example.com/fwd/internal/lab/loopback"
)

// Each exchange goes four ways, and all that its two ends see is compared:
//
//	client ─┬──────────── backend
//	        ├─ fwd ────── backend
//	        ├─ HAProxy ── backend
//	        └─ nginx ──── backend
func TestEachDifferenceFromHAProxyAndNginxIsListed(t *testing.T) {
	t.Parallel()
	c := newCredentials(t)
	http1 := slices.Concat(anyVersionExchanges, http1Exchanges, oldBackendExchanges)
	setups := []setup{
		{name: "HTTP/1.1", exchanges: http1},
		{name: "HTTP/1.1 over TLS", frontTLS: true, backTLS: true, exchanges: slices.Concat(http1, tlsExchanges)},
		{name: "client certificates", frontTLS: true, clientAuth: true, exchanges: clientAuthExchanges},
		{name: "HTTP/2 to HTTP/1.1", frontTLS: true, frontHTTP2: true, exchanges: slices.Concat(anyVersionExchanges, oldBackendExchanges)},
		{name: "HTTP/2", frontTLS: true, frontHTTP2: true, backHTTP2: true, exchanges: anyVersionExchanges},
	}
	var ways [4][]proxyPort
	for i, start := range []func(*testing.T, credentials, []proxyPort){nil, startFwd, startHAProxy, startNginx} {
		for _, s := range setups {
			s.backTLS = s.backTLS && start != nil
			p := proxyPort{s, loopback.FreeAddress(t), newScriptedBackend(t, s, c)}
			if start == nil {
				p.address, p.frontTLS, p.frontHTTP2 = p.backend.address, false, s.backHTTP2
			}
			ways[i] = append(ways[i], p)
		}
		if start != nil {
			start(t, c, ways[i])
		}
	}

	listed := listedDifferences(t)
	var running sync.WaitGroup
	for i, s := range setups {
		running.Go(func() {
			for _, e := range s.exchanges {
				e.request, e.response = cmp.Or(e.request, get("/")), cmp.Or(e.response, okResponse)
				var views [4]view
				var playing sync.WaitGroup
				for way := range ways {
					playing.Go(func() { views[way] = ways[way][i].play(e, c) })
				}
				playing.Wait()
				for _, aspect := range differences(views) {
					if !listed[strings.ToLower(e.name)] && !listed[aspect] {
						t.Errorf("%s, %s: %s is %.80q direct, %.80q by fwd, %.80q by HAProxy, %.80q by nginx",
							s.name, e.name, aspect, views[0][aspect], views[1][aspect], views[2][aspect], views[3][aspect])
					}
				}
			}
		})
	}
	running.Wait()
}

// differences returns the aspects in which fwd changes what either peer passes unchanged,
// or does what neither does. If the status is one of them, the others say nothing more.
func differences(views [4]view) (aspects []string) {
	all := view{}
	for _, v := range views {
		maps.Copy(all, v)
	}
	for _, aspect := range slices.Sorted(maps.Keys(all)) {
		direct, fwd := views[0][aspect], views[1][aspect]
		var peers []string
		for _, v := range views[2:] {
			if aspect == "status" || v["status"] == views[1]["status"] {
				peers = append(peers, v[aspect])
			}
		}
		if fwd != direct && slices.Contains(peers, direct) || len(peers) > 0 && !slices.Contains(peers, fwd) && (fwd != direct || len(peers) == 2) {
			aspects = append(aspects, aspect)
		}
	}
	if slices.Contains(aspects, "status") {
		return []string{"status"}
	}
	return aspects
}

// listedDifferences returns the exchanges and aspects that the manual names.
func listedDifferences(t *testing.T) map[string]bool {
	manual, err := os.ReadFile("../../docs/http-messages.md")
	check(t, err)
	_, section, _ := strings.Cut(string(manual), "## Beside HAProxy and nginx")
	section, _, _ = strings.Cut(section, "\n## ")
	listed := map[string]bool{}
	for _, row := range regexp.MustCompile(`(?m)^\| (.+?) \|`).FindAllStringSubmatch(section, -1) {
		for name := range strings.SplitSeq(row[1], "; ") {
			listed[strings.ToLower(strings.ReplaceAll(name, "`", ""))] = true
		}
	}
	return listed
}
