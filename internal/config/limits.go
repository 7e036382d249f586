package config

import "time"

// Limits on the file itself.
const (
	MaxFileSize    = 16 << 20
	MaxNesting     = 16
	MaxValues      = 2_000_000 // keys and values, with aliases expanded
	MaxValueLength = 8192      // bytes
	MaxErrors      = 100
)

// Limits on what a file describes.
const (
	MaxServices   = 8192
	MaxPools      = 8192
	MaxListeners  = 16384 // listen addresses of all services
	MaxBackends   = 65536 // entries of all pools
	MaxInterfaces = 16
	MaxSNAT       = 64
	MaxSNATPairs  = 262144 // fullnat backends times the snat addresses of their family
	MaxNameLength = 63
	MaxWeight     = 65535
	MaxTableSize  = 16_777_213
	MinFlows      = 16
	MaxFlows      = 100_000_000
	MinTimeout    = 100 * time.Millisecond
	MaxTimeout    = 30 * 24 * time.Hour
)

// Where an instance keeps its files unless told otherwise.
const (
	DefaultSocket   = "/run/fwd/fwd.sock"
	DefaultStateDir = "/var/lib/fwd"
)
