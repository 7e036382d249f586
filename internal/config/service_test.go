package config

import (
	"strings"
	"testing"
)

func inMode(mode, line string) string {
	return edited("mode: nat", "mode: "+mode, "[eth0]", "[eth0]\n  snat: 10.0.0.9") + "    " + line + "\n"
}

func TestModeKeys(t *testing.T) {
	type keys struct {
		mode         Mode
		guePort, mss uint16
		proxy        bool
	}
	for text, want := range map[string]keys{
		inMode("ipip", ""):                      {mode: ModeIPIP},
		inMode("GRE", "max_mss: 536"):           {mode: ModeGRE, mss: 536},
		inMode("gue", ""):                       {mode: ModeGUE, guePort: 6080},
		inMode("gue", "gue_port: 65535"):        {mode: ModeGUE, guePort: 65535},
		inMode("nat", "max_mss: 65495"):         {mode: ModeNAT, mss: 65495},
		inMode("dsr", "proxy_protocol: false"):  {mode: ModeDSR},
		inMode("fullnat", "proxy_protocol: on"): {mode: ModeFullNAT, proxy: true},
	} {
		s := mustParse(t, text).Services[0]
		assertEqual(t, keys{s.Mode, s.GUEPort, s.MaxMSS, s.ProxyProtocol}, want)
	}
	assertErrors(t, []errorCase{
		{inMode("gre", "gue_port: 6080"), 12, "unless the mode is gue"},
		{inMode("gue", "gue_port: 0"), 12, "from 1 to 65535"},
		{inMode("gue", "gue_port: 65536"), 12, "from 1 to 65535"},
		{inMode("guee", "gue_port: 1"), 10, `did you mean "gue"?`},
		{inMode("nat", "max_mss: 535"), 12, "from 536 to 65495"},
		{inMode("nat", "max_mss: 65496"), 12, "from 536 to 65495"},
		{inMode("nat", "max_mss: 1400\n    protocol: udp"), 12, "on a udp service"},
		{inMode("nat", "proxy_protocol: true"), 12, "unless the mode is fullnat"},
		{inMode("ipip", "proxy_protocol: true"), 12, "unless the mode is fullnat"},
		{inMode("fullnat", "proxy_protocol: v2"), 12, "neither true nor false"},
	})
}

func TestTunnelsCrossFamiliesButKeepPorts(t *testing.T) {
	crossing := edited("nat", "gre", "192.0.2.10:80", `"[2001:db8::1]:80"`)
	assertEqual(t, mustParse(t, crossing).Pools[0].Tunnels, &TunnelUse{})
	shared := crossing + "  direct: {listen: 192.0.2.10:80, mode: dsr, pool: web}"
	assertEqual(t, mustParse(t, shared).Pools[0].Tunnels, &TunnelUse{WithIPv4: true})
	assertEqual(t, mustParse(t, smallest).Pools[0].Tunnels, nil)
	assertErrors(t, []errorCase{
		{strings.Replace(crossing, "10.0.0.12", "10.0.0.12:81", 1), 5, "gre cannot change port 80"},
		{strings.Replace(withPool("passive: true"), "nat", "ipip", 1), 6, "only dsr and tunnel services"},
	})
}

func TestPortRanges(t *testing.T) {
	for text, want := range map[string]Listen{
		"192.0.2.10:8000-8100":    {ip("192.0.2.10"), 8000, 8100},
		"192.0.2.10:8000 - 8100":  {ip("192.0.2.10"), 8000, 8100},
		"192.0.2.10:80-80":        {ip("192.0.2.10"), 80, 80},
		`"[2001:db8::1]:1-65535"`: {ip("2001:db8::1"), 1, 65535},
	} {
		assertEqual(t, mustParse(t, edited("192.0.2.10:80", text, "nat", "ipip")).Services[0].Listen, []Listen{want})
	}
	assertErrors(t, []errorCase{
		{withListen("192.0.2.10:81-80"), 8, "lower port first"},
		{withListen("192.0.2.10:80-65536"), 8, "no valid range"},
		{withListen("192.0.2.10:80-"), 8, "no valid range"},
		{withListen("192.0.2.10:0-80"), 8, "no valid port"},
		{withListen("192.0.2.10:1-2-3"), 8, "no valid port"},
		{edited("nat", "dsr", ":80", ":80-81", "10.0.0.12", "10.0.0.12:80"), 5, "dsr cannot change port 81"},
		{edited(":80", ":80-90", "10.0.0.12", "10.0.0.11:85"), 5, "takes port 85 from its service"},
	})
}

func TestPortRangesMayTouchButNotOverlap(t *testing.T) {
	beside := func(keys string) string {
		return withListen("192.0.2.10:100-200") + "  other: {mode: nat, pool: web, listen: " + keys + "}"
	}
	for _, ports := range []string{"100", "150", "200", "1-100", "200-300", "120-130", "100-200", "1-65535"} {
		assertErrors(t, []errorCase{{beside("192.0.2.10:" + ports), 11, "already listens on tcp 192.0.2.10:100-200, on line 8"}})
	}
	for _, keys := range []string{"192.0.2.10:1-99", "192.0.2.10:201-300", "192.0.2.11:100-200", "192.0.2.10:100-200, protocol: udp"} {
		mustParse(t, beside(keys))
	}
	// The wide range must not be forgotten behind the first one inside it.
	assertEqual(t, len(mustFail(t, beside("[192.0.2.10:110,\n    192.0.2.10:190]"))), 2)
}

func TestAWrongModeIsTheOnlyErrorOfAnHTTPService(t *testing.T) {
	const file = "pools: {app: {backends: [127.0.0.1:9001]}}\nservices: {web: {listen: 127.0.0.1:8080, pool: app"
	assertErrors(t, []errorCase{{file + "}}", 2, "has no mode"}, {file + ", mode: htp}}", 2, `did you mean "http"`}})
}

func TestTrackingOnChangeRefusesWhatNeedsEveryFlow(t *testing.T) {
	const key = "tracking: on_change"
	assertEqual(t, mustParse(t, inMode("gue", key)).Services[0].Tracking, TrackOnChange)
	assertEqual(t, mustParse(t, inMode("dsr", "")).Services[0].Tracking, TrackAlways)
	assertEqual(t, mustParse(t, inMode("nat", "tracking: always")).Services[0].Tracking, "")
	withPoolKey := func(line string) string {
		return strings.Replace(withPool(line), "nat", "dsr", 1) + "    " + key + "\n"
	}
	mustParse(t, withPoolKey("policy: source_hash"))
	assertErrors(t, []errorCase{
		{inMode("fullnat", key), 12, "needs a flow to translate"},
		{inMode("dsr", "tracking: onchange"), 12, `did you mean "on_change"?`},
		{inMode("dsr", key+"\n    rate_limits: {flows: 10}"), 13, "does not see every new flow"},
		{inMode("dsr", key+"\n    rate_limits: {flows_per_source: 10}"), 13, "does not see every new flow"},
		{withPoolKey("policy: least_conn"), 12, "with policy least_conn"},
		{withPoolKey("policy: round_robin"), 12, "with policy round_robin"},
		{withPoolKey("persistence: true"), 12, "use the policy source_hash instead"},
		{strings.Replace(inMode("dsr", key), "10.0.0.12", "{address: 10.0.0.12, max_connections: 5}", 1), 12, "must count every connection"},
	})
}

func TestOffloadIsAutoOrAnySpellingOfABoolean(t *testing.T) {
	assertEqual(t, mustParse(t, smallest).Dataplane.Offload, OffloadAuto)
	for text, want := range map[string]Offload{"Auto": OffloadAuto, "true": OffloadOn, "yes": OffloadOn, "Off": OffloadOff, "false": OffloadOff} {
		assertEqual(t, mustParse(t, edited("[eth0]", "[eth0]\n  offload: "+text)).Dataplane.Offload, want)
	}
}
