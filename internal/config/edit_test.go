package config

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// command reads "VERB BACKEND key=value ...", for the pool web.
func command(text string) EditCommand {
	words := append(strings.Fields(text), "")
	c := EditCommand{Verb: words[0], Pool: "web", Backend: words[1], Keys: map[string]string{}}
	for _, word := range words[2:] {
		if key, value, found := strings.Cut(word, "="); found {
			c.Keys[key] = value
		}
	}
	return c
}

func afterCommands(cfg *Config, commands ...string) (*Config, error) {
	for _, text := range commands {
		edits, err := cfg.Amend(cfg.Edits(), command(text))
		if err != nil {
			return nil, err
		}
		cfg, err = cfg.WithEdits(edits)
		if err != nil {
			return nil, err
		}
	}
	return cfg, nil
}

func weights(cfg *Config) map[string]int {
	all := map[string]int{}
	for _, b := range cfg.Pools[0].Backends {
		all[b.Key()] = b.Weight
	}
	return all
}

func TestACommandGetsTheFilesChecks(t *testing.T) {
	dsr, http := edited("mode: nat", "mode: dsr"), "pools: {web: {backends: 127.0.0.1:81}}\nservices: {web: {listen: 127.0.0.1:80, mode: http, pool: web}}"
	quic := edited("10.0.0.11, 10.0.0.12", `{address: 10.0.0.11, server_id: "0a"}`, "mode: nat", "mode: nat\n    protocol: udp\n    quic: {nonce_length: 8}")
	for _, c := range []struct{ file, commands, want string }{
		{smallest, "add 192.0.2.10", "the listen address of service"},
		{withDataplane("snat: [10.0.0.200]"), "add 10.0.0.200", "an snat address"},
		{smallest, "add 127.0.0.1", "is a loopback address"},
		{smallest, "add 10.0.0.256", "not a valid IPv4 address"},
		{smallest, "add 10.0.0.11:80", "repeats the one on line 5"},
		{smallest, "add 10.0.0.13; add 10.0.0.13:80", "repeats the one that `fwd pool add` gives"},
		{smallest, "add 10.0.0.11 weight=2", "has 10.0.0.11 already"},
		{smallest, "add 10.0.0.13 colour=red", `takes no "colour"`},
		{smallest, "add 10.0.0.13 server_id=0a", "server_id has no effect"},
		{smallest, "add 10.0.0.13 srv=true", "is not the name of SRV records"},
		{smallest, "add _a._tcp.test srv=true; weight _a._tcp.test weight=2", "records give the weights"},
		{smallest, "add", "no backend is named"},
		{smallest, "weight 10.0.0.11 weight=65536", "65535"},
		{smallest, "weight 10.0.0.11", "the weight is missing"},
		{smallest, "weight 10.0.0.13 weight=1", "has no backend"},
		{smallest, "remove 10.0.0.11; weight 10.0.0.11 weight=2", "has been removed"},
		{smallest, "remove 10.0.0.11; remove 10.0.0.12", "no backend would be left"},
		{smallest, "add 2001:db8::1; remove 10.0.0.11; remove 10.0.0.12", "no IPv4 backend would be left"},
		{smallest, "rename 10.0.0.11", "is no command"},
		{withPool("table_size: 2"), "add 10.0.0.13", "table_size 2 is less"},
		{dsr, "add 10.0.0.13:8080", "dsr cannot change port 80"},
		{http, "add 127.0.0.1:80", "go round for ever"},
		{quic, "add 10.0.0.13", "has no server_id"},
		{quic, "add 10.0.0.13 server_id=0a", "already used"},
		{quic, "add 10.0.0.13 server_id=0b0b", "one length"},
	} {
		if _, err := afterCommands(mustParse(t, c.file), strings.Split(c.commands, ";")...); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.commands, err, c.want)
		}
	}
}

func TestAFileOvertakesAnEdit(t *testing.T) {
	cfg, err := afterCommands(mustParse(t, smallest), "add 10.0.0.13 weight=3", "remove 10.0.0.11", "weight 10.0.0.12 weight=2")
	if err != nil {
		t.Fatal(err)
	}
	for backends, want := range map[string]string{
		"10.0.0.11, 10.0.0.12":                       "3 map[10.0.0.12:2 10.0.0.13:3]",
		"10.0.0.11, {address: 10.0.0.12, weight: 5}": "3 map[10.0.0.12:2 10.0.0.13:3]",
		"{address: 10.0.0.12, weight: 2}, 10.0.0.13": "0 map[10.0.0.12:2 10.0.0.13:1]",
		"10.0.0.14": "1 map[10.0.0.13:3 10.0.0.14:1]",
	} {
		next, err := mustParse(t, withBackends(backends)).WithEdits(cfg.Edits())
		if err != nil {
			t.Fatal(err)
		}
		assertEqual(t, fmt.Sprint(len(next.Edits()), weights(next)), want)
	}
}

func TestEndedEditsYieldToLaterOnes(t *testing.T) {
	added := Edit{Pool: "web", Backend: "10.0.0.13", Added: "10.0.0.13", Keys: map[string]string{"weight": "2", "max_connections": "9"}}
	for want, later := range map[string]Edit{
		"removed":                            {Removed: true},
		"added":                              {Added: added.Added},
		"added, max_connections 9, weight 5": {Keys: map[string]string{"weight": "5"}},
	} {
		later.Pool, later.Backend = added.Pool, added.Backend
		if got := Revive([]Edit{later}, []Edit{added}); len(got) != 1 || got[0].Effect() != want {
			t.Errorf("got %+v, want %s", got, want)
		}
	}
}

func TestCommandsActAsOnAPlainList(t *testing.T) {
	file := mustParse(t, smallest)
	rapid.Check(t, func(rt *rapid.T) {
		cfg, want := file, weights(file)
		for range 12 {
			name, weight := fmt.Sprint("10.0.0.", rapid.IntRange(11, 14).Draw(rt, "host")), rapid.IntRange(0, 2).Draw(rt, "weight")
			verb := rapid.SampledFrom([]string{EditAdd, EditRemove, EditWeight, EditReset}).Draw(rt, "verb")
			text := verb + " " + name
			if verb == EditAdd || verb == EditWeight {
				text += fmt.Sprint(" weight=", weight)
			}
			next, err := afterCommands(cfg, text)
			_, present := want[name]
			if err != nil {
				if verb == EditAdd && !present || verb == EditWeight && present || verb == EditRemove && present && len(want) > 1 {
					rt.Fatalf("%s: %v", text, err)
				}
				continue
			}
			delete(want, name)
			if inFile, listed := weights(file)[name]; verb == EditReset && listed {
				want[name] = inFile
			} else if verb == EditAdd || verb == EditWeight {
				want[name] = weight
			}
			cfg = next
			if got := weights(cfg); fmt.Sprint(got) != fmt.Sprint(want) || (len(cfg.Edits()) == 0) != (fmt.Sprint(got) == fmt.Sprint(weights(file))) {
				rt.Fatalf("after %s: got %v by %+v, want %v", text, got, cfg.Edits(), want)
			}
		}
	})
}

func TestKeysOfSourcesAndPriorities(t *testing.T) {
	p := mustParse(t, edited("10.0.0.11, 10.0.0.12]", "{srv: _a._tcp.Test., priority: 4}, {address: 10.0.0.1, backup: true}]\n    failback: false\n    resolve_hold: 5m")).Pools[0]
	if srv := p.Backends[0]; !srv.SRV || srv.Key() != "_a._tcp.test" || srv.Priority != 4 || p.Backends[1].Priority != 1 || p.Failback || p.ResolveHold.Minutes() != 5 {
		t.Errorf("%+v", p)
	}
	for text, want := range map[string]string{
		withPool("failback: false"):                   "no effect in a pool without backups",
		withPool("resolve_hold: 1m"):                  "no effect in a pool without DNS names",
		withBackends("{srv: a.test, address: b}"):     "both set",
		withBackends("{srv: 'a.test:80'}"):            "without a port",
		withBackends("{srv: a.test, weight: 2}"):      "no effect with srv",
		withBackends("{address: a, priority: 65536}"): "65535",
	} {
		if err := mustFail(t, text); !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
