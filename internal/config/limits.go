package config

import "time"

// Limits on the file itself.
const (
	MaxFileSize    = 16 << 20
	maxNesting     = 16
	maxValues      = 2_000_000 // keys and values, with aliases expanded
	maxValueLength = 8192      // bytes
	MaxErrors      = 100
)

// Limits on what a file describes.
const (
	maxServices   = 8192
	maxPools      = 8192
	MaxListeners  = 16384 // listen addresses of all services
	MaxBackends   = 65536 // entries of all pools
	maxInterfaces = 16
	maxSNAT       = 64
	maxSNATPairs  = 262144 // fullnat backends times the snat addresses of their family
	maxNameLength = 63
	maxPriority   = 65535
	MaxWeight     = 65535
	maxTableSize  = 16_777_213
	minFlows      = 16
	MaxFlows      = 100_000_000
	minTimeout    = 100 * time.Millisecond
	MaxTimeout    = 30 * 24 * time.Hour
)

// Where an instance keeps its files unless told otherwise.
const (
	DefaultSocket   = "/run/fwd/fwd.sock"
	DefaultStateDir = "/var/lib/fwd"
)
