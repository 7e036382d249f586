package config

import (
	"net"
	"net/url"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

const (
	maxEtcdEndpoints = 16
	maxEtcdName      = 253
)

// Etcd says where a node finds the keys that its fleet shares.
type Etcd struct {
	Endpoints []string // HOST:PORT
	TLS       bool     `diff:"endpoints,hide"`
	Prefix    string   // without a closing slash
	Node      string   // empty: the host's name
	CA        []byte   `diff:"ca_file"`   // PEM; empty: the system's roots
	Cert      []byte   `diff:"cert_file"` // PEM; empty: no client certificate
	Key       []byte   `diff:"key_file"`  // PEM
	User      string
	Password  []byte `diff:",hide"`

	source Source // the node's own file
}

// Reread returns the settings with what the files that they name hold now.
func (e *Etcd) Reread() (*Etcd, error) {
	if !e.TLS {
		return e, nil
	}
	cfg, err := e.source.decode(func(d *decoder, top section) *Config { return &Config{Etcd: d.etcd(top.get("etcd"))} })
	if err != nil {
		return nil, err
	}
	return cfg.Etcd, nil
}

// Equal reports whether the settings are the same, whatever else their files say.
func (e *Etcd) Equal(other *Etcd) bool {
	same := *e
	same.source = other.source
	return reflect.DeepEqual(&same, other)
}

// nodeKeys are the top-level keys that stay in each node's own file.
var nodeKeys = []string{"dataplane", "admin", "state_dir", "bgp", "fleet", "etcd"}

var etcdKeys = slices.Concat(keyList{
	{Name: "endpoints", Type: listOf(textType.matching("^https?://")), Help: "The members' URLs.",
		Required: "list etcd's members, as in [https://10.0.0.5:2379]"},
	{Name: "prefix", Type: textType, Default: "/fwd", Help: "Where the fleet's keys are."},
	{Name: "node", Type: textOrDigitsType, Help: "What this node is called in reports. The default is the host's name."},
}, etcdTLSKeys)

// etcdTLSKeys are valid only with https endpoints.
var etcdTLSKeys = slices.Concat(keyList{
	{Name: "ca_file", Type: textType, Help: "The authorities that vouch for the members, as PEM."},
}, keyPairKeys, keyList{
	{Name: "user", Type: textType, Help: "An etcd user."},
	{Name: "password", Type: scalarType, Help: "The password."},
	{Name: "password_file", Type: textType, Help: "A file that holds the password."},
})

var etcdPrefix = regexp.MustCompile(`^/?[\w.-]+(/[\w.-]+)*/?$`)

func (d *decoder) etcd(f field) *Etcd {
	s := f.section()
	if !s.isSet() {
		return nil
	}
	e := &Etcd{source: d.source}
	scheme := ""
	endpoints := s.require("endpoints").nonEmptyList("member")
	e.Endpoints = distinct(endpoints, maxEtcdEndpoints, func(item field) (string, bool) { return etcdEndpoint(item, &scheme) })
	if prefix, ok := s.get("prefix").orDefault().scalar("a prefix such as /fwd"); ok {
		e.Prefix = strings.TrimSuffix(prefix, "/")
		if !etcdPrefix.MatchString(prefix) || len(prefix) > maxEtcdName {
			s.get("prefix").invalid("is not a prefix", "write up to 253 of A-Z a-z 0-9 _ . - with single slashes, as in /fwd/edge")
		}
	}
	var named bool
	e.Node, named = s.get("node").scalar("a name")
	if named && (!safeName.MatchString(e.Node) || len(e.Node) > maxEtcdName) {
		s.get("node").invalid("is not a name", "use up to 253 of A-Z a-z 0-9 _ . - and start with a letter or digit")
	}
	e.TLS = scheme != "http"
	if e.TLS {
		d.etcdCredentials(s, e)
		return e
	}
	for _, key := range etcdTLSKeys.names() {
		if f := s.get(key); f.isSet() {
			d.addf(f.line, "%s needs TLS, and the endpoints start with http://; write https://, or remove it", key)
		}
	}
	return e
}

// etcdEndpoint reads one URL. All must have the same scheme, which it keeps in scheme.
func etcdEndpoint(f field, scheme *string) (hostPort string, ok bool) {
	const form = "a URL such as https://10.0.0.5:2379"
	text, ok := f.scalar(form)
	if !ok {
		return "", false
	}
	u, err := url.Parse(text)
	switch {
	case strings.Contains(text, "@"):
		f.addf(f.line, "an endpoint holds credentials; move them to user and password_file")
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "":
		f.invalid("is not the URL of an etcd member", "write "+form)
	case parsePort(u.Port()) == 0:
		f.invalid("has no port from 1 to 65535", "write "+form)
	case *scheme != "" && *scheme != u.Scheme:
		f.invalid("mixes http and https", "use one of the two for all endpoints")
	default:
		*scheme = u.Scheme
		return net.JoinHostPort(u.Hostname(), u.Port()), true
	}
	return "", false
}

func (d *decoder) etcdCredentials(s section, e *Etcd) {
	e.CA = d.caFile(s.get("ca_file"))
	e.Cert, e.Key = d.clientKeyPair(s)
	if !s.get("user").isSet() {
		s.forbid("without user", "password", "password_file")
		return
	}
	e.User, _ = s.get("user").scalar("the name of an etcd user")
	if !s.get("password").isSet() {
		s.requireHere("password_file", "add the path of a file with the user's password")
	}
	password, from, ok := d.secret(s, "password")
	e.Password = []byte(password)
	if ok && password == "" {
		d.addf(from.line, "%s is empty; put the user's password in it", from.key)
	}
}

func forbidSharedKeys(top section) {
	for _, key := range topKeys.names() {
		if f := top.get(key); f.isSet() && key != "version" && !slices.Contains(nodeKeys, key) {
			f.addf(f.line, "%s comes from etcd, since this file has etcd; move it to the file for `fwd push`, or remove etcd", key)
		}
	}
}

// Join combines a node's own settings with the shared ones in text, which errors call
// name. cfg must have Etcd, and only its nodeKeys are used. If it has no dataplane,
// the checks that need one are skipped. Any error is of type Errors.
func (cfg *Config) Join(name string, text []byte) (*Config, error) {
	return Source{name, cfg.Etcd.source.Dir, text}.decode(func(d *decoder, top section) *Config {
		for _, key := range nodeKeys {
			if f := top.get(key); f.isSet() {
				f.addf(f.line, "%s is each node's own and cannot be pushed; move it to the file that `fwd run` reads", key)
			}
		}
		joined := *cfg
		joined.Pools, joined.Services = nil, nil
		d.snatUnknown = !cfg.HasDataplane()
		d.sharedSettings(top, &joined)
		return &joined
	})
}
