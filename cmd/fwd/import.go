package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/config/importer"
)

func importCommand() *cobra.Command {
	var (
		interfaces []string
		asJSON     bool
	)
	cmd := &cobra.Command{
		Use:   "import [FILE]",
		Short: "Turn the output of ipvsadm-save into a configuration",
		Long: `Reads IPVS rules from FILE or standard input, and prints a configuration. What
has no equivalent is named on standard error.`,
		Example: "  ipvsadm-save -n | fwd import --interface eth0 >fwd.yaml",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			source, err := readRules(args)
			if err != nil {
				return err
			}
			result, err := importer.Import(source, interfaces)
			if !asJSON || err != nil {
				for _, note := range result.Notes {
					fmt.Fprintf(os.Stderr, "%s: %s\n", config.Position{File: source.File, Line: note.Line}, note.Message)
				}
			}
			if err != nil || asJSON {
				return printResult(result, err, asJSON, nil)
			}
			_, err = os.Stdout.WriteString(result.Config) // a full disk must be an error, not a short file
			return err
		},
	}
	cmd.Flags().StringSliceVar(&interfaces, "interface", []string{"eth0"}, "the `NAME` of an interface that carries the traffic")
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
