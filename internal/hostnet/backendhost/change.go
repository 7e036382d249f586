package backendhost

import (
	"fmt"
	"strings"

	"example.com/fwd/internal/sys/shell"
)

// setting is one piece of network configuration that a backend needs.
type setting interface {
	// String identifies the setting. Two settings with the same string replace each
	// other.
	fmt.Stringer
	// satisfied reports whether apply is unnecessary. It needs no privileges.
	satisfied() (bool, error)
	apply() error
	// revert undoes apply. It also succeeds if apply failed or never ran.
	revert() error
	// commands returns the shell commands that do what apply and revert do.
	commands() (apply, revert []command)
}

// change is a setting in the form that the journal stores. Exactly one field is set.
type change struct {
	Sysctl  *sysctl  `json:"sysctl,omitempty"`
	Address *address `json:"address,omitempty"`
	Device  *device  `json:"device,omitempty"`
	GUEPort *guePort `json:"gue_port,omitempty"`
	Qdisc   *qdisc   `json:"qdisc,omitempty"`
	Filter  *filter  `json:"filter,omitempty"`
}

func (c change) setting() setting {
	switch {
	case c.Sysctl != nil:
		return c.Sysctl
	case c.Address != nil:
		return c.Address
	case c.Device != nil:
		return c.Device
	case c.GUEPort != nil:
		return c.GUEPort
	case c.Qdisc != nil:
		return c.Qdisc
	case c.Filter != nil:
		return c.Filter
	}
	return nil
}

func (c change) String() string { return c.setting().String() }

func (c change) sameTarget(other change) bool { return c.String() == other.String() }

// command is a program and its arguments.
type command []string

// with appends a flag once for each value.
func with[T any](c command, flag string, values ...T) command {
	for _, value := range values {
		c = append(c, flag, fmt.Sprint(value))
	}
	return c
}

func (c command) String() string {
	words := make([]string, len(c))
	for i, word := range c {
		words[i] = shell.Quote(word)
	}
	return strings.Join(words, " ")
}
