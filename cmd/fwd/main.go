// Command fwd is a load balancer that forwards packets over AF_XDP.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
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
	}
	root.AddCommand(runCommand(), checkCommand(), statusCommand(), reloadCommand(), drainCommand(), enableCommand(),
		upgradeCommand(), cleanupCommand(), backendCommand(), demoCommand(), versionCommand())
	root.AddCommand(rollbackCommand(), doctorCommand(), importCommand(), manualCommand())
	root.AddCommand(readyCommand(), pushCommand())
	root.AddCommand(flowsCommand(), explainCommand(), traceCommand())
	root.AddCommand(blockCommand(), unblockCommand(), blocksCommand())
	return root
}

func execute(ctx context.Context) int {
	root := rootCommand()
	// Whatever fails before a command's own work begins is a usage error.
	began := false
	watchBeginning(root, &began)
	cmd, err := root.ExecuteContextC(ctx)
	var inFile config.Errors
	switch {
	case err == nil:
		return 0
	case !began:
		fmt.Fprintf(os.Stderr, "fwd: %v\nRun '%s --help' for usage.\n", err, cmd.CommandPath())
		return exitUsage
	case errors.As(err, &inFile):
		fmt.Fprintln(os.Stderr, err) // editors expect FILE:LINE at the start
	default:
		fmt.Fprintln(os.Stderr, "fwd:", err)
	}
	return exitFailure
}

func watchBeginning(cmd *cobra.Command, began *bool) {
	if work := cmd.RunE; work != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*began = true
			return work(cmd, args)
		}
	}
	for _, child := range cmd.Commands() {
		watchBeginning(child, began)
	}
}

type buildInfo struct {
	Version string `json:"version"`
	Go      string `json:"go"`
	Arch    string `json:"arch"`
}

func versionCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			build := buildInfo{version, runtime.Version(), runtime.GOARCH}
			return present(build, nil, asJSON, func(b buildInfo) { fmt.Printf("fwd %s (%s, %s)\n", b.Version, b.Go, b.Arch) })
		},
	}
	jsonFlag(cmd, &asJSON)
	return cmd
}

// fileFlag adds the required -c.
func fileFlag(cmd *cobra.Command, file *string) {
	cmd.Flags().StringVarP(file, "config", "c", "", "the configuration `FILE`")
	_ = cmd.MarkFlagRequired("config") // fails only for a flag that does not exist
}

// socketFlag adds --socket, for a command that talks to a running balancer.
func socketFlag(cmd *cobra.Command, client *admin.Client) {
	socket := os.Getenv("FWD_SOCKET")
	if socket == "" {
		socket = config.DefaultSocket
	}
	cmd.Flags().StringVar(&client.Socket, "socket", socket, "the balancer's admin socket `PATH`, also read from FWD_SOCKET")
}

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
