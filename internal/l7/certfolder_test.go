package l7_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
)

func TestAFolderOfCertificatesIsFollowed(t *testing.T) {
	t.Parallel()
	r, folder := newFixture(t), t.TempDir()
	in := func(name string) string { return filepath.Join(folder, name) }
	put := func(name, text string) { check(t, os.WriteFile(in(name), []byte(text), 0o600)) }
	issue := func(name, certFile, keyFile string) string {
		id := r.ca.Issue(name)
		chain, key := id.PEM(t)
		if keyFile == "" {
			chain += key
		} else {
			put(keyFile, key)
		}
		put(certFile, chain)
		return serial(id)
	}
	reload := func(keys string) error {
		return r.apply("", fmt.Sprintf("routes: {respond: {}}, tls: {certificates_dir: %q, %s}", folder, keys))
	}
	awaitServed := func(name, want string) {
		t.Helper()
		eventually(t, "the certificate for "+name+" is served", func() bool { return r.servedSerial(name) == want })
	}
	awaitReason := func(text string) {
		t.Helper()
		eventually(t, "the state says "+text, func() bool {
			node := r.MustStatus().Node
			return node.State == admin.Degraded && strings.Contains(fmt.Sprint(node.Reasons), text)
		})
	}
	a, b, c := issue("a.test", "a.pem", ""), issue("b.test", "b.crt", "b.key"), issue("c.test", "c.crt", "c.crt.key")
	put("README", "no certificate")
	put(".hidden.pem", "no certificate")
	check(t, reload(""))
	for name, want := range map[string]string{"": a, "b.test": b, "c.test": c} {
		expect(t, "the certificate for "+name, r.servedSerial(name), want)
	}

	b, d := issue("b.test", "b.crt", "b.crt.key"), issue("d.test", "d.pem", "")
	check(t, os.Remove(in("c.crt")))
	put("broken.pem", "no certificate")
	awaitServed("b.test", b)
	awaitServed("d.test", d)
	awaitServed("c.test", a)
	awaitReason("broken.pem")
	expect(t, "the certificates in the status", len(r.MustStatus().Services[0].HTTP.Certificates), 3)
	expect(t, "whether a reload names the broken file", strings.Contains(fmt.Sprint(reload("")), `"broken.pem" in certificates_dir`), true)
	check(t, os.Remove(in("broken.pem")))
	check(t, reload("min_version: 1.3"))

	check(t, os.RemoveAll(folder))
	awaitReason("no such file")
	check(t, os.Mkdir(folder, 0o700))
	awaitReason("last certificate has been removed")
	expect(t, "the certificate in an empty folder", r.servedSerial("d.test"), d)
	awaitServed("d.test", issue("e.test", "e.pem", ""))
	eventually(t, "the node is well", func() bool { return r.MustStatus().Node.State == admin.Serving })
}
