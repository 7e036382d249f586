// Package config reads the configuration file, checks it and fills in the defaults. The
// rest of fwd sees only the result.
//
//   - importer: translating other balancers' rules, for fwd import
//
// It may import sys, wire and policy. Start reading at load.go.
package config
