package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
)

func jsonFlag(cmd *cobra.Command, asJSON *bool) {
	cmd.Flags().BoolVar(asJSON, "json", false, "print JSON")
}

// defaultFile is the configuration that the packages' unit runs.
const defaultFile = "/etc/fwd/fwd.yaml"

// fileFlag adds -c to a command that has its RunE.
func fileFlag(cmd *cobra.Command, file *string) {
	cmd.Flags().StringVarP(file, "config", "c", "", "the configuration `FILE` (default "+defaultFile+")")
	*file = defaultFile // the flag's own default is released as empty
	cmd.Use = strings.Replace(cmd.Use, "-c FILE", "[-c FILE]", 1)
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := run(cmd, args)
		if _, unreadable := errors.AsType[config.Errors](err); unreadable && !cmd.Flag("config").Changed {
			if _, err := os.Stat(defaultFile); errors.Is(err, fs.ErrNotExist) {
				return errors.New(defaultFile + " does not exist; put the configuration there, or name another file with -c FILE")
			}
		}
		return err
	}
}

// socketFlag adds --socket, for a command that talks to a running balancer.
func socketFlag(cmd *cobra.Command, client *admin.Client) {
	socket := cmp.Or(os.Getenv("FWD_SOCKET"), config.DefaultSocket)
	cmd.Flags().StringVar(&client.Socket, "socket", socket, "the balancer's admin socket `PATH`, also read from FWD_SOCKET")
}

// clientFlags holds the flags of a command that asks a running balancer and prints the result.
type clientFlags struct {
	client admin.Client
	asJSON bool
}

// addTo adds --socket and --json to cmd, and returns cmd.
func (f *clientFlags) addTo(cmd *cobra.Command) *cobra.Command {
	socketFlag(cmd, &f.client)
	jsonFlag(cmd, &f.asJSON)
	return cmd
}

// rejectEmptyFlags keeps an unset shell variable from selecting a flag's default. That could
// kill more flows or undo more than was meant, or open a tunnel to everybody.
func rejectEmptyFlags(cmd *cobra.Command, _ []string) (err error) {
	cmd.Flags().Visit(func(flag *pflag.Flag) {
		list, isList := flag.Value.(pflag.SliceValue)
		if err == nil && (flag.Value.String() == "" || isList && len(list.GetSlice()) == 0) {
			err = fmt.Errorf("--%s is empty; give it a value, or leave it out", flag.Name)
		}
	})
	return err
}
