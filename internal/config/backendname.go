package config

import (
	"fmt"
	"net"
	"slices"
	"strings"
)

// ResolveBackend returns the key that a command means by typed, which may lack the port if only
// one of the keys has that host. If none fits, it returns the key of typed itself.
func ResolveBackend(typed string, keys []string) (string, error) {
	const maxListed = 10
	key := BackendKey(typed)
	if slices.Contains(keys, key) {
		return key, nil
	}
	var choices []string
	for _, known := range keys {
		if host, _, err := net.SplitHostPort(known); err == nil && host == key {
			choices = append(choices, known)
		}
	}
	slices.Sort(choices)
	choices = slices.Compact(choices)
	switch {
	case len(choices) == 0:
		return key, nil
	case len(choices) == 1:
		return choices[0], nil
	case len(choices) > maxListed:
		choices = append(choices[:maxListed], fmt.Sprintf("one of %d more that `fwd status` shows", len(choices)-maxListed))
	}
	return "", fmt.Errorf("backend %s is ambiguous without its port; choose %s", quote(strings.TrimSpace(typed)), joinOr(choices))
}
