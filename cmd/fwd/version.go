package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"
)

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
			return printResult(build, nil, asJSON, func(b buildInfo) { fmt.Printf("fwd %s (%s, %s)\n", b.Version, b.Go, b.Arch) })
		},
	}
	jsonFlag(cmd, &asJSON)
	return cmd
}
