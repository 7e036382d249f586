// Command fwd is a load balancer that forwards packets over AF_XDP.
//
// Each subcommand has a file that parses its flags and prints its result. Start at main.go,
// which lists them; `fwd run` hands over to package control.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/logqueue"
	"example.com/fwd/internal/sys/printable"
)

// version is set by the linker.
var version = "devel"

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := execute(ctx)
	stop()
	os.Exit(code)
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "fwd",
		Short:         "A load balancer that forwards packets over AF_XDP",
		SilenceErrors: true,
		SilenceUsage:  true,

		PersistentPreRunE: rejectEmptyFlags,
	}
	root.AddCommand(
		runCommand(), checkCommand(), reloadCommand(), rollbackCommand(), pushCommand(), upgradeCommand(), stopCommand(), cleanupCommand(),
		statusCommand(), readyCommand(), flowsCommand(), explainCommand(), traceCommand(), doctorCommand(),
		drainCommand(), enableCommand(), poolCommand(), blockCommand(), unblockCommand(), blocksCommand(),
		backendCommand(), importCommand(), demoCommand(), manualCommand(), versionCommand(),
	)
	return root
}

func execute(ctx context.Context) int {
	root := rootCommand()
	// An error from before a command's RunE starts is a usage error.
	started := false
	trackRunStart(root, &started)
	cmd, err := root.ExecuteContextC(ctx)
	var configErrs config.Errors
	switch {
	case err == nil:
		return 0
	case !started:
		fmt.Fprint(os.Stderr, describeMisuse(cmd, err))
		return exitUsage
	case errors.As(err, &configErrs):
		printFailure(cmd, printable.Error(err)) // editors expect FILE:LINE at the start
	default:
		printFailure(cmd, "fwd: "+printable.Error(err))
	}
	return exitFailure
}

// printFailure writes to standard error. `fwd run` must exit even if that is blocked, or
// nothing would start it again.
func printFailure(cmd *cobra.Command, text string) {
	var timeout <-chan time.Time
	if cmd.Name() == "run" {
		timeout = time.After(logqueue.FlushTimeout)
	}
	printed := make(chan struct{})
	go func() {
		defer close(printed)
		fmt.Fprintln(os.Stderr, text)
	}()
	select {
	case <-printed:
	case <-timeout:
	}
}

// trackRunStart sets *started when the RunE of cmd, or of any command below it, is called.
func trackRunStart(cmd *cobra.Command, started *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	}
	for _, child := range cmd.Commands() {
		trackRunStart(child, started)
	}
}
