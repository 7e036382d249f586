package httpmsg

import (
	"net/url"
	"slices"
	"strings"
	"testing"
)

// An empty result is a refusal.
var paths = map[string]string{
	"/": "/", "/a/b/": "/a/b/", "/.well-known/..a": "/.well-known/..a", "/a;b=c": "/a;b=c",
	"/a/./b/../c": "/a/c", "/a/b/..": "/a/", "/../../a": "/a", "//a///b": "/a/b", "/a//../b": "/b",
	"/a/%2e%2E/b": "/b", "/%61%7E": "/a~", "/a%2Fb": "/a%2Fb", "/a%2fb": "/a%2Fb", "/%252e%252e/": "/%252e%252e/",
	"/é\"": "/%C3%A9%22", `/a\b`: "/a%5Cb", "/a%3Fb%20": "/a%3Fb%20",
	"/a/..%2Fb": "", "/a%2F%2e%2e/b": "", `/a/..\b`: "", "/a/..;x/b": "", "/.%2fa": "", "/%": "", "/%4": "", "/%zz": "", "/%+1": "", "/%00": "",
}

func TestNormalizePath(t *testing.T) {
	for path, want := range paths {
		if got, err := NormalizePath(path); got != want || (err != nil) != (want == "") {
			t.Errorf("%s became %q, %v; want %q", path, got, err, want)
		}
	}
}

func FuzzNormalizePath(f *testing.F) {
	for path := range paths {
		f.Add(path[1:])
	}
	f.Fuzz(func(t *testing.T, rest string) {
		once, err := NormalizePath("/" + rest)
		if err != nil || strings.Contains(rest, "\x00") { // no request holds one
			return
		}
		if twice, err := NormalizePath(once); twice != once {
			t.Errorf("%q became %q, and then %q, %v", rest, once, twice, err)
		}
		if readings := PathReadings("/" + rest); !slices.Contains(readings, once) || len(readings) > 200 {
			t.Errorf("%q became %q, but has the readings %q", rest, once, readings)
		}
		decoded, err := url.PathUnescape(once)
		segments := strings.FieldsFunc(decoded, func(c rune) bool { return c == '/' || c == '\\' })
		if err != nil || slices.Contains(segments, "..") || slices.Contains(segments, ".") {
			t.Errorf("%q became %q, which a backend may read as %q, %v", rest, once, decoded, err)
		}
	})
}
