package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/config/importer"
)

func importCommand() *cobra.Command {
	var (
		options = importer.Options{Marks: importer.Marks{}}
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "import [FILE]",
		Short: "Turn a keepalived.conf or the rules of IPVS into a configuration",
		Long: `Reads a keepalived.conf, or the output of ipvsadm-save -n or ipvsadm -Ln, from FILE
or standard input, and prints a configuration. What is changed or left out is
named on standard error.`,
		Example: `  fwd import --interface eth0 /etc/keepalived/keepalived.conf >fwd.yaml
  ipvsadm-save -n | fwd import --interface eth0 --fwmark 1=192.0.2.10:80 >fwd.yaml`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			source, err := readRules(args)
			if err != nil {
				return err
			}
			if options.ConfigID == "" {
				host, _ := os.Hostname()
				options.ConfigID, _, _ = strings.Cut(host, ".")
			}
			result, err := importer.Import(source, options)
			if !asJSON || err != nil {
				for _, note := range result.Notes {
					fmt.Fprintln(os.Stderr, note)
				}
			}
			if err != nil || asJSON {
				return printResult(result, err, asJSON, nil)
			}
			_, err = os.Stdout.WriteString(result.Config) // a full disk must be an error, not a short file
			return err
		},
	}
	cmd.Flags().StringSliceVar(&options.Interfaces, "interface", []string{"eth0"}, "the `NAME` of an interface that carries the traffic")
	cmd.Flags().Var(options.Marks, "fwmark", "an address that gets a firewall mark, as `MARK=ADDRESS:PORT[-LAST][/udp]`; may be repeated")
	cmd.Flags().StringVar(&options.ConfigID, "config-id", "", "the `NAME` that chooses among keepalived's @ lines (default: the host's name)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the configuration and the notes as JSON")
	return cmd
}

func readRules(args []string) (config.Source, error) {
	if len(args) > 0 && args[0] != "-" {
		return config.Read(args[0])
	}
	if info, err := os.Stdin.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
		return config.Source{}, errors.New("there are no rules to read; name a file, or run `ipvsadm-save -n | fwd import`")
	}
	text, err := io.ReadAll(io.LimitReader(os.Stdin, config.MaxFileSize+1))
	if len(text) > config.MaxFileSize {
		err = fmt.Errorf("the rules are longer than the limit of %d MiB; import them in parts", config.MaxFileSize>>20)
	}
	return config.Source{File: "stdin", Text: text}, err
}
