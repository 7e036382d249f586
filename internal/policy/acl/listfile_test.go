package acl

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func prefixesOf(list *List) string {
	return strings.Trim(fmt.Sprint(Missing([]*List{list}, nil)), "[]")
}

func TestEachFormOfListIsReadWhole(t *testing.T) {
	for want, texts := range map[string][]string{
		"": {"", "# nobody\n", "; 192.0.2.1\n", "first_seen,dst_ip\n", "ip_address", "Start\tEnd", `{"type":"metadata","records":0}`, "create bad hash:net\n"},
		"192.0.2.7/32": {
			"192.0.2.7", " 192.0.2.7\t# 192.0.2.9", "192.0.2.7;", `192.0.2.7 ; say "no`, "192.0.2.7;9", "192.0.2.7 ; 192.0.2.9 is its twin",
			"192.0.2.7 ; seen with 192.0.2.9", "192.0.2.7 ; 10.0.0.1", "192.0.2.7;ssh;192.0.2.9", "192.0.2.7 ; 192.0.2.9:22", "192.0.2.7 ; a:192.0.2.0-192.0.2.9",
			"192.0.2.7;7.2.0.192.ab-c.de", "192.0.2.7\t9", "192.0.2.7   9", "192.0.2.7\u00a09", "192.0.2.7 - a scanner", "192.0.2.7 255.255.255.255", "192.0.2.7-192.0.2.7", `"192.0.2.7"`,
			"192.0.2.7,7.2.0.192.example.net,02:00:00:00:00:01,10:00:00", "01.05.2024 10:00;192.0.2.7", "AS64496 | 192.0.2.7 | Example, Inc",
			"IP Address\n192.0.2.7", "sep=;\nGrund;Rechner\nSpam;192.0.2.7\n;;\n", "Our list, May\n\nport,ip\n22,192.0.2.7\nport,ip\n", "count ip\n12 192.0.2.7",
			"note,ip\n\"#1, \"\"bad\"\"\nand worse\",192.0.2.7\n", "note;ip\n;192.0.2.7\n; a comment\n", "\tip\n1\t192.0.2.7", "ip,note\n192.0.2.7",
			`{"ip":"192.0.2.7","seen":{"by":"10.0.0.1"},"note":"#1; 2"}`, "# one\n\uFEFF192.0.2.7",
			"192.0.2.7;10.0.0.5", "192.0.2.7;192.0.2.5;a", "192.0.2.7;2001:db8::1", "192.0.2.7;198.51.100.0/24", "192.0.2.7;192.0.2.9:22", "192.0.2.7\t-5",
			"192.0.2.7;7.2.0.192.in-addr.arpa.", "192.0.2.7,7.2.0.192.in-addr.arpa.", "ip,note\n192.0.2.7,192.0.2.9 is its twin", "ip,plen\n192.0.2.7,32",
			`{"ip":"192.0.2.7","error":null,"success":true}`, strings.Repeat(`{"ip":"192.0.2.7","status":403,"message":"probe"}`+"\n", 2),
		},
		"192.0.2.0/24": {
			"192.0.2.0/24 ; SBL1", "192.0.2.0/24 ; 10.0.0.0/8", "192.0.2.0/24;24", "192.0.2.0-192.0.2.255", "192.0.2.0 – 192.0.2.255 Example", "192.0.2.0 - 192.0.2.255 ; why",
			"192.0.2.0;192.0.2.255;Example", "192.0.2.0 ; 192.0.2.255", "192.0.2.0,192.0.2.255,Example Hosting,http://example.com/#a", "192.0.2.0 192.0.2.255 Example, Inc",
			"Example, Inc: web:192.0.2.0-192.0.2.255", "# top\nStart\tEnd\tNetmask\tAttacks\n192.0.2.0\t192.0.2.255\t24\t812", "last_ip,first_ip\n192.0.2.255,192.0.2.0",
			"192.0.2.0/255.255.255.0", "192.0.2.0 255.255.255.0", "192.0.2.0;255.255.255.0", "192.0.2.0 /24", "network,prefixLength\n192.0.2.0,24", "ip,mask\n192.0.2.0,255.255.255.0",
			`{"cidr":"192.0.2.0\/24"}` + "\n" + `{"type":"metadata"}`, `{"end":"192.0.2.255", "start":"192.0.2.0"}`, `{"ip":"192.0.2.0","prefix_len":24}`,
			"create bad hash:net family inet\nflush bad\nadd bad 192.0.2.0/24 timeout 5 comment \"nomatch; #1\"", "create bad hash:ip netmask 24\nadd bad 192.0.2.0",
			"192.0.2.0;192.0.2.255 Example", "192.0.2.0,192.0.2.255 Example", "192.0.2.0\t192.0.2.255 Example", "a|192.0.2.0|192.0.2.255 (Example)", "192.0.2.0,255.255.255.0 Example",
			"192.0.2.0\t- 192.0.2.255", "192.0.2.0\t\t–192.0.2.255 Example", "a\t192.0.2.0\t- 192.0.2.255", "192.0.2.0\tto 192.0.2.255", "192.0.2.0;/24",
			"192.0.2.0/24;192.0.2.1", "192.0.2.0/24;198.51.100.0/24",
		},
		"192.0.2.7/32 192.0.2.64/32":              {"192.0.2.7\n192.0.2.64 ; 28", "192.0.2.64;28\n192.0.2.7 ; a", "ip,dst_port\n192.0.2.64,28\n192.0.2.7,32"},
		"192.0.2.7/32 192.0.2.8/31":               {"192.0.2.7-192.0.2.9", "192.0.2.7;192.0.2.9;Example", "from,to\n192.0.2.7,192.0.2.9"},
		"192.0.2.7/32 192.0.2.8/32":               {"192.0.2.7\t30\n192.0.2.8\t30", "ip,score\n192.0.2.8,30\n192.0.2.7,32", "a,\"x\ny\",192.0.2.7\nb,c,192.0.2.8"},
		"192.0.2.0/25 192.0.2.201/32 224.0.0.0/3": {"192.0.2.0,192.0.2.127\n192.0.2.201,192.0.2.201\n224.0.0.0,255.255.255.255"},
		"192.0.2.0/24 2001:db8::/112": {
			"192.0.2.0/24\n2001:db8:: ; 2001:db8::ffff", "192.0.2.0/24\n2001:db8:: - 2001:db8::ffff", "add a 192.0.2.0/24\nadd a6 2001:db8::/112",
		},
	} {
		for _, text := range texts {
			if list, _, err := ReadListFile("list", text); err != nil {
				t.Errorf("%q: %v", text, err)
			} else if got := prefixesOf(list); got != want {
				t.Errorf("%q gave %s, want %s", text, got, want)
			}
		}
	}
}

func TestAnAmbiguousOrDamagedListIsRefused(t *testing.T) {
	for want, texts := range map[string][]string{
		"1 is not an address": {
			"nonsense\n192.0.2.7", "192.0.2.\n192.0.2.7", "a,192.0.2\nb,192.0.2.7", "bad.example,a\n192.0.2.7,b", "allow 192.0.2.7;", "del bad 192.0.2.7", "192.0.2.7:80", "192.0.2.*",
			"<html>\n<p>Your IP 192.0.2.7 is blocked</p>", "Sorry, your IP is blocked", "192.0.2.0,192.0.2.256", "192.0.2.0;192.0.2.", `"3221225984","3221226239"`,
			"rate_limit_exceeded_for_ip", "IP_BLOCKED", "network-error", "429,ip_blocked", "error;ip", "rate_limit_exceeded_for_ip\n192.0.2.7",
		},
		"2 is not an address": {"192.0.2.7\nip", "192.0.2.7\nTotal,1"},
		"5 is not an address": {"note,ip\n\"a\nb\",192.0.2.7\n\nc,\n"},
		"1 could be a range":  {"192.0.2.7,192.0.2.9", "192.0.2.7;198.51.100.9;tcp", "192.0.2.7 ; 192.0.2.9 ; its twin", "192.0.2.7,192.0.2.9 a", "192.0.2.7;192.0.2.9 a", "192.0.2.0 ; 192.0.2.255 a"},
		"3 could be a range":  {"10.0.0.5;10.0.0.9;alice\n10.0.0.20;10.0.0.21;bob\n10.0.0.30;203.0.113.7;carol", "1::,1::ff\n2::,2::ff\n3::1,4::1"},
		"1 looks like a server's error": {
			`{"error":"rate limited","ip":"192.0.2.7"}`, `{"ip":"192.0.2.7","errorCode":7}`, `{"success":false,"ip":"192.0.2.7"}`, `{"status":429,"ip":"192.0.2.7"}`, `{"message":"slow down","ip":"192.0.2.7"}`,
		},
		"1 could be one address":         {"192.0.2.0;24", "192.0.2.0\t24\n192.0.2.7\t32", "ripencc|DE|ipv4|192.0.2.0|256|20100712", "2001:db8::,32", "192.0.2.0,24 Example", `{"ip":"192.0.2.0","plen":24}`},
		"2 could be one address":         {"Netz;Bitzahl\n192.0.2.0;24", "ip,prefix_size\n192.0.2.0,24", "ip,x\n192.0.2.0,24\n192.0.2.7,\n192.0.2.9,", "192.0.2.7\n192.0.2.0,24\n192.0.2.9"},
		"1 has the higher address first": {"192.0.2.9-192.0.2.7", "192.0.2.9,192.0.2.7", "192.0.2.0 0.0.0.255"},
		"1 has an IPv4 and an IPv6":      {"192.0.2.7,2001:db8::1"},
		"1 has several":                  {"192.0.2.0/25,192.0.2.128/25", "192.0.2.1 192.0.2.2 192.0.2.3", "192.0.2.0 to 192.0.2.255", `{"src":"192.0.2.0","dst":"192.0.2.255"}`},
		"2 has several":                  {"src_ip,dst_ip\n192.0.2.0,192.0.2.255"},
		"1 is not a range":               {"192.0.2.0-255", "192.0.2.0 - 255", "192.0.2.0\t- 255", "192.0.2.0/25-192.0.2.255"},
		"1 has a leading zero":           {"192.000.002.000 - 192.000.002.255 , 000 , Example"},
		"1 has bits set":                 {"192.0.2.7 255.255.255.0", "192.0.2.7/24,x"},
		"3 has only one end":             {"start,end\n192.0.2.0,192.0.2.9\n192.0.2.10"},
		"2 has its address in another":   {"a,192.0.2.7,b\na,,192.0.2.8"},
		"3 has its addresses in other":   {"ip,note\n192.0.2.7,a\n,192.0.2.8"},
		"3 has a quote that is not":      {"ip,note\n192.0.2.7,a\n192.0.2.8,\"b\n192.0.2.9,\"c\""},
		"1 is not a JSON object":         {`{"error":"slow down"}`, `{"ip":"192.0.2.7"`, `{"ip":"192.0.2.7"}{"ip":"192.0.2.8"}`, `{"prefixes":["192.0.2.7"]}`, "{\n}", "[\n\"192.0.2.7\"\n]", `["a", "192.0.2.7", "b"]`},
		"1 makes a set that":             {"create a hash:ip,port\nadd a 192.0.2.7,tcp:80"},
		"2 is of a second set":           {"add good 192.0.2.7\nadd bad 192.0.2.8"},
		"2 is an exception":              {"add a 192.0.2.0/24\nadd a 192.0.2.7 nomatch"},
	} {
		for _, text := range texts {
			if list, _, err := ReadListFile("list", text); err == nil {
				t.Errorf("%q gave %s", text, prefixesOf(list))
			} else if got := fmt.Sprint(err.Line, " ", err.Err); !strings.HasPrefix(got, want) {
				t.Errorf("%q gave %q, want %q", text, got, want)
			}
		}
	}
}

func TestAListMayBeUnfitToAllowOrToDeny(t *testing.T) {
	for want, texts := range map[[2]int][]string{ // the line against allowing, and that against denying
		{0, 0}: {
			"192.0.2.0;192.0.2.255;a", "192.0.2.64,192.0.2.127", "192.0.2.0,192.0.4.255", "192.0.2.7-192.0.2.99 a", "start,end\n192.0.2.7,192.0.2.99",
			"192.0.2.7 # deny", "192.0.2.7 ; deny", "192.0.2.7;allow until May", "192.0.2.7,Block Hosting,Pass Networks",
		},
		{1, 0}: {
			"192.0.2.7;192.0.2.99;alice laptop", "192.0.2.8;192.0.2.99;a", "2001:db8::7,2001:db8::99,a", "192.0.2.7,192.0.2.99\n10.0.0.0,10.0.0.255\n10.0.1.0,10.0.1.255",
			"0.0.0.0/0;deny", "192.0.2.7 deny;", "DROP,192.0.2.7", "192.0.2.7\tREJECT go away", "deny:192.0.2.0-192.0.2.9", "192.0.2.0;192.0.2.255;a;block",
			`{"ip":"192.0.2.7","allowed":false}`, `{"ip":"192.0.2.7","action":{"type":"block"}}`,
		},
		{2, 1}: {"192.0.2.0/24 allow\n0.0.0.0/0 deny", `{"cidr":"192.0.2.0/24","action":"allow"}` + "\n" + `{"cidr":"::/0","action":"deny"}`},
		{3, 2}: {"ip,action\n192.0.2.7,Permit\n192.0.2.8,Block", "ip,is_blocked\n192.0.2.7,0\n192.0.2.8,1"},
	} {
		for _, text := range texts {
			_, unfit, err := ReadListFile("list", text)
			var got [2]int
			for i, against := range []*LineError{unfit.ToAllow, unfit.ToDeny} {
				if against != nil {
					got[i] = against.Line
				}
			}
			if err != nil || got != want {
				t.Errorf("%q gave %v and %v, want %v", text, got, err, want)
			}
		}
	}
}

func TestARangeHoldsItsEndsAndNoMore(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.SampledFrom([]int{4, 16}).Draw(t, "size")
		octets := rapid.SliceOfN(rapid.ByteRange(1, 254), size, size)
		first, _ := netip.AddrFromSlice(octets.Draw(t, "first"))
		last, _ := netip.AddrFromSlice(octets.Draw(t, "last"))
		if last.Less(first) {
			first, last = last, first
		}
		form := rapid.SampledFrom([]string{"%s-%s", "%s - %s why", "start;end\n%s;%s", `{"first":"%s","last":"%s"}`}).Draw(t, "form")
		list, _, err := ReadListFile("list", fmt.Sprintf(form, first, last))
		if err != nil {
			t.Fatal(err)
		}
		for address, want := range map[netip.Addr]bool{first.Prev(): false, first: true, last: true, last.Next(): false} {
			if _, _, got := list.Match(address); got != want {
				t.Fatalf("%s is listed: %v", address, got)
			}
		}
	})
}

func TestRangesCannotOutgrowTheLimit(t *testing.T) {
	var text strings.Builder
	for n := range 0xffff {
		fmt.Fprintf(&text, "2001:%x::1-2001:%[1]x:ffff:ffff:ffff:ffff:ffff:fffe\n", n)
	}
	if _, _, err := ReadListFile("list", text.String()); err == nil || err.Line != MaxPrefixes/190+1 || !strings.Contains(err.Err.Error(), "more than 2000000") {
		t.Errorf("got %v", err)
	}
}

// Whatever follows a prefix, a comment that holds no number is no more than a comment.
func TestACommentChangesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		line := "192.0.2.0" + rapid.StringMatching(`[ \t]*(#[^\n]*|;[^\n0-9:]*)`).Draw(t, "comment")
		if list, _, err := ReadListFile("list", line+"\n"+line+"\n192.0.2.7"); err != nil || prefixesOf(list) != "192.0.2.0/32 192.0.2.7/32" {
			t.Fatalf("got %v", err)
		}
	})
}
