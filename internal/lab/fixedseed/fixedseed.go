// Package fixedseed has the property tests of a package that imports it start
// from the same seed in every run. The flag -rapid.seed still chooses another.
package fixedseed

import (
	"flag"

	_ "pgregory.net/rapid" // it defines the flag
)

func init() { _ = flag.Set("rapid.seed", "1") }
