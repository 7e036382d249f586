package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/sys/printable"
)

// describeMisuse returns what to print for an error in the command line. One in the arguments
// comes with the usage.
func describeMisuse(cmd *cobra.Command, err error) string {
	args, text := cmd.Flags().Args(), printable.Error(err)
	unknown := strings.HasPrefix(text, "unknown command ")
	if unknown {
		text = err.Error() // cobra has quoted the word, and may add lines of suggestions
	}
	if again := cmd.ValidateArgs(args); again == nil || again.Error() != err.Error() {
		return fmt.Sprintf("fwd: %s\nRun '%s --help' for usage.\n", text, cmd.CommandPath())
	}
	switch {
	case unknown && !cmd.HasSubCommands():
		text = fmt.Sprintf("`%s` takes no arguments, but got %q", cmd.CommandPath(), args[0])
	case strings.Contains(text, " arg(s), "):
		text = fmt.Sprintf("wrong number of arguments for `%s`: got %d", cmd.CommandPath(), len(args))
	}
	return fmt.Sprintf("fwd: %s\n\n%s", text, cmd.UsageString())
}
