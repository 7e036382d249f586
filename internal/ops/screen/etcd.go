package screen

import "fmt"

// etcd leaves the reason for a refusal to the config row above it.
func (r *renderer) etcd(add func(string, style, ...string)) {
	etcd := r.now.Etcd
	if etcd == nil {
		return
	}
	text, st := fmt.Sprintf("version %d, watching %s", etcd.InForce, etcd.Endpoint), normal
	if etcd.Endpoint == "" {
		text, st = fmt.Sprintf("version %d, not connected", etcd.InForce), yellow
	}
	if etcd.Refusal != "" {
		text, st = fmt.Sprintf("%s; version %d was refused", text, etcd.Seen), red
	}
	add("etcd", st, text)
	if etcd.Problem != "" {
		add("", red, etcd.Problem)
	}
}
