package config

import (
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const smallestJSON = `{"dataplane":{"interfaces":["eth0"]},
	"pools" :{"web":{"backends":["10.0.0.11",{"address":"10.0.0.12","weight":1.0}]}},
	"services":{"web":{"listen":"192.0.2.10:80","mode":"nat","pool":"web"}}}`

func TestSavedFormsGiveTheSameConfig(t *testing.T) {
	forms := map[string]string{
		"BOM":            "\uFEFF" + smallest,
		"CRLF":           edited("\n", "\r\n"),
		"CR":             edited("\n", "\r"),
		"no last break":  strings.TrimSpace(smallest),
		"trailing space": edited("\n", " \t\n\t\n"),
		"tab after key":  edited(": ", ":\t"),
		"no-break space": edited(" ", "\u00a0"),
		"upper case":     edited("nat", "NAT\n    protocol: TCP"),
		"padded":         edited("10.0.0.11", `" 10.0.0.11 "`, "pool: web", `pool: 'web '`),
		"markers":        "%YAML 1.2\n---\n" + smallest + "...\n---\n# end\n",
		"comments":       edited("\n", " # it's\t“fine”: a:b\n"),
		"tags":           edited("nat", "!!str nat"),
		"JSON":           smallestJSON,
		"unindented":     edited(" [10.0.0.11, 10.0.0.12]", "\n    - 10.0.0.11\n    - address: 10.0.0.12"),
		"one line": "{dataplane: {interfaces: eth0}, pools: {web: {backends: [10.0.0.11, 10.0.0.12]}}, " +
			"services: {web: {listen: [192.0.2.10:80], mode: nat, pool: web}}}",
	}
	for name, enc := range map[string]encoding.Encoding{
		"UTF-16LE":     unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":     unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-16LE BOM": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE BOM": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-32LE BOM": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE":     utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
	} {
		text, err := enc.NewEncoder().String(forms["CRLF"])
		if err != nil {
			t.Fatal(err)
		}
		forms[name] = text
	}
	want := withoutPositions(mustParse(t, smallest))
	for name, text := range forms {
		t.Run(name, func(t *testing.T) { assertEqual(t, withoutPositions(mustParse(t, text)), want) })
	}
}

func TestCommonMistakesAreNamed(t *testing.T) {
	assertErrors(t, []errorCase{
		{"", 1, "the file is empty"},
		{"# nothing\n---\n", 1, "the file is empty"},
		{smallest + "---\n" + smallest, 12, "second YAML document"},
		{smallest + "---\n---\na: 1", 13, "second YAML document"},
		{smallest + "\x00\x00", 11, "partly written"},
		{smallest + "# caf\xe9", 11, "save the file as UTF-8"},
		{smallest + "\x1b[0m", 11, "control character U+001B"},
		{"\xff\xfea\x00b", 1, "damaged UTF-16"},
		{"// web\n" + smallest, 1, "start it with #"},
		{"```yaml\n" + smallest + "```", 1, "code fence"},
		{edited("    mode", "\tmode"), 9, "indented with a tab"},
		{edited("    mode", "     mode"), 8, "check the indentation"},
		{edited("nat", "“nat”"), 9, "typographic quotes"},
		{edited("nat", "nat\u200b"), 9, "invisible character U+200B"},
		{edited("mode: nat", "mode:nat"), 9, "no space follows the colon"},
		{edited("mode: nat", "mode = nat"), 9, "equals sign"},
		{edited("nat", `"nat`), 9, "missing comma, bracket or quote"},
		{withListen("[2001:db8::1]:80"), 8, `put it in quotes: "[2001:db8::1]:80"`},
		{withBackends("[2001:db8::1]:80"), 5, "put it in quotes"},
		{edited(" [10.0.0.11, 10.0.0.12]", "\n      - [2001:db8::1]:80"), 6, "put it in quotes"},
		{withListen("192.0.2.10:80\t80"), 8, "holds a space"},
		{withPool("health: {type: udp, send: \"a\tb\"}"), 6, `write \t`},
		{withPool("health:\n      type: udp\n      send: |\n        a\tb"), 9, "holds a tab"},
	})
}

func TestPayloadsKeepEveryCharacter(t *testing.T) {
	for written, want := range map[string]string{
		"\"a\u00a0b\\t\"":             "a\u00a0b\t",
		"'it''s\u00a0“x”'":            "it's\u00a0“x”",
		"|\n        a:b\n        c\n": "a:b\nc\n",
	} {
		cfg := mustParse(t, withPool("health:\n      type: udp\n      send: "+written))
		assertEqual(t, string(cfg.Pools[0].Health.Send), want)
	}
}

func TestDecodingMakesOneCopy(t *testing.T) {
	data := []byte("\uFEFFa\r\nb\r\r\nc\r\rd\n\r")
	var text string
	if copies := testing.AllocsPerRun(1, func() { text, _ = toUTF8(data) }); copies != 1 || text != "a\nb\nc\n\nd\n\n" {
		t.Errorf("%v copies gave %q", copies, text)
	}
}
