package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestEveryWrongNumberOfArgumentsShowsTheUsage(t *testing.T) {
	root := rootCommand()
	root.InitDefaultCompletionCmd()
	for queue := root.Commands(); len(queue) > 0; queue = append(queue[1:], queue[0].Commands()...) {
		cmd, refused := queue[0], 0
		for count := range 5 {
			args := slices.Repeat([]string{"192.0.2.1"}, count)
			if !cmd.Runnable() || cmd.ValidateArgs(args) == nil {
				continue
			}
			refused++
			fresh := rootCommand()
			fresh.PersistentPreRunE = func(*cobra.Command, []string) error { t.Fatalf("%s ran", cmd.CommandPath()); return nil }
			fresh.SetArgs(append(strings.Fields(cmd.CommandPath())[1:], args...))
			text := describeMisuse(fresh.ExecuteC())
			cause, usage, _ := strings.Cut(text, "\n\nUsage:\n")
			if !strings.Contains(usage, cmd.Parent().CommandPath()+" "+cmd.Use) || !strings.Contains(cause, "arguments") && !cmd.HasSubCommands() {
				t.Errorf("%s with %d arguments:\n%s", cmd.CommandPath(), count, text)
			}
		}
		if refused == 0 && cmd.Runnable() && cmd.Name() != "trace" {
			t.Errorf("%s takes any number of arguments", cmd.CommandPath())
		}
	}
}
