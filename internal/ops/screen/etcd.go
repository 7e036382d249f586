package screen

import "fmt"

// etcd leaves the reason for a refusal to the config row above it.
func (f *frame) etcd(add func(string, tone, ...string)) {
	etcd := f.now.Etcd
	if etcd == nil {
		return
	}
	text, t := fmt.Sprintf("version %d, watching %s", etcd.InForce, etcd.Endpoint), normal
	if etcd.Endpoint == "" {
		text, t = fmt.Sprintf("version %d, not connected", etcd.InForce), yellow
	}
	if etcd.Refusal != "" {
		text, t = fmt.Sprintf("%s; version %d was refused", text, etcd.Seen), red
	}
	add("etcd", t, text)
	if etcd.Problem != "" {
		add("", red, etcd.Problem)
	}
}
