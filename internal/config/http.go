package config

import (
	"net/netip"
	"regexp"
	"time"

	"example.com/fwd/internal/policy/acl"
)

// ModeHTTP terminates connections and chooses a backend for each request.
const ModeHTTP Mode = "http"

// HTTPService is what a service of mode http has beyond the others.
type HTTPService struct {
	TLS             *ServerTLS // nil: cleartext
	HTTP3           *HTTP3     // nil: off
	ProxyFrom       []netip.Prefix
	TrustedProxies  []netip.Prefix
	Routes          []Route // in the order of the file, and last the default one
	RequestHeaders  HeaderChanges
	ResponseHeaders HeaderChanges
	Timeouts        HTTPTimeouts
	Limits          HTTPLimits
	RequestLimit    RequestLimit
	AccessLog       string // a path, StandardOutput, or empty for none
}

// StandardOutput is the access log that is no file.
const StandardOutput = "stdout"

// HTTPTimeouts bound each wait of a request.
type HTTPTimeouts struct {
	Header   time.Duration // for a handshake, and for a request's head
	Body     time.Duration // for a client to send or take the next piece of a body
	Response time.Duration // for a backend to begin its response
	Stream   time.Duration // of silence in both directions after that
}

// HTTPLimits bound what clients can make a service hold.
type HTTPLimits struct {
	HeaderSize  int
	BodySize    int64 // 0: no limit
	Connections int
	Streams     int // at once on one connection
}

// RequestLimit is the part of rate_limits that only the HTTP tier can count.
type RequestLimit struct {
	PerSource  acl.Rate // zero: no limit
	MaxSources int
}

// ServerTLS is how a service terminates TLS.
type ServerTLS struct {
	Certificates       []KeyPair
	ACME               *ACME // nil: none
	MinVersion         uint16
	ClientCA           []byte // PEM; empty: clients are not asked for certificates
	ClientCertOptional bool
}

// KeyPair names the PEM files of a certificate chain and its key.
type KeyPair struct {
	CertFile, KeyFile string
}

// ACME says which certificates to obtain, and where.
type ACME struct {
	Hosts      []string
	Directory  string
	Email      string
	CA         []byte // PEM, for the directory's own certificate; empty: the system's roots
	StorageDir string // empty: under state_dir
}

// HTTP3 configures a service's QUIC listener.
type HTTP3 struct {
	// The QUIC-LB layout of connection IDs. Without a ServerID they are unroutable.
	ServerID    []byte
	ConfigID    uint8
	NonceLength int
	Key         []byte
}

// Route is a condition and what to do with the requests that meet it. It has
// one of Pools, Redirect and Respond.
type Route struct {
	Name  string
	Match Match

	Pools    []Share
	Redirect *Redirect
	Respond  *Respond

	RewritePrefix   string // empty: none
	RewriteHost     string // empty: none
	RequestHeaders  HeaderChanges
	ResponseHeaders HeaderChanges
	ResponseTimeout time.Duration
}

// Match holds if each of its parts that is set does. A list needs one of its
// entries, but Headers and Query need all.
type Match struct {
	Hosts   []string // lower case; *.name stands for one more label
	Path    string
	Prefix  string
	Pattern *regexp.Regexp
	Methods []string
	Headers []Pair
	Query   []Pair
	Sources []netip.Prefix
}

// Pair is a name and its value.
type Pair struct {
	Name, Value string
}

// AnyValue in a Match asks only that the name be present.
const AnyValue = "*"

// Share is one pool's part of a route's requests.
type Share struct {
	Pool   string
	Weight int
}

// Redirect sends the client elsewhere. To may hold {host}, {path} and {query}.
type Redirect struct {
	To     string
	Status int
}

// Respond is a fixed response.
type Respond struct {
	Status int
	Body   string
}

// HeaderChanges apply in the order of their fields.
type HeaderChanges struct {
	Remove   []string
	Set, Add []Pair
}

// HTTPPool is how the HTTP tier uses a pool.
type HTTPPool struct {
	Upstream    Upstream
	Breakers    Breakers
	Retries     Retries
	Hedge       *Hedge       // nil: none
	Sticky      *Sticky      // nil: none
	SuccessRate *SuccessRate // nil: not judged
}

// Upstream is how connections to each backend are made and kept.
type Upstream struct {
	HTTP2          bool
	TLS            *ClientTLS // nil: cleartext
	ConnectTimeout time.Duration
	IdleTimeout    time.Duration
	MaxAge         time.Duration
	MaxConnections int
	MaxStreams     int // on one HTTP/2 connection
}

// ClientTLS is how backends are verified.
type ClientTLS struct {
	SNI        string // empty: the backend's name or address
	CA         []byte // PEM; empty: the system's roots
	SkipVerify bool
	Cert, Key  []byte // PEM; empty: no client certificate
}

// Breakers bound what one pool has under way.
type Breakers struct {
	Active, Pending, Retries int
}

// Retries says when a request is sent again, and how often that may happen.
type Retries struct {
	Attempts           int // the first included
	OnError, OnTimeout bool
	OnStatus           []int
	Backoff            time.Duration
	BudgetPercent      int
	Floor              int // retries in a window, whatever the traffic
	Buffer             int // bytes of a body that are kept
}

// Hedge sends a second copy of a slow request.
type Hedge struct {
	Delay time.Duration // 0: the observed 95th percentile
}

// Sticky keeps a session on one backend, by Cookie or by Header.
type Sticky struct {
	Cookie  string
	Secrets [][]byte      // the first signs
	TTL     time.Duration // 0: until the browser closes
	Header  string
}

// SuccessRate ejects backends that do markedly worse than their peers.
type SuccessRate struct {
	Interval    time.Duration
	MinRequests int
	MinBackends int
	Deviations  float64
}
