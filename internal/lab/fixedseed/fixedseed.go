// Package fixedseed is imported for its side effect: the importer's property tests
// start from the same seed in every run. The flag -rapid.seed still chooses
// another.
package fixedseed

import (
	"flag"

	_ "pgregory.net/rapid" // it defines the flag
)

func init() { _ = flag.Set("rapid.seed", "1") }
