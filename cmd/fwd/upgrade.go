package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/ops/screen"
	"example.com/fwd/internal/sys/printable"
	"example.com/fwd/internal/sys/process"
)

func upgradeCommand() *cobra.Command {
	var f clientFlags
	var binary string
	cmd := &cobra.Command{
		Use:   "upgrade",
		Short: "Replace the running fwd with the binary now installed, breaking no connection",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if binary != "" {
				binary, err = filepath.Abs(binary)
				if err != nil {
					return err
				}
			}
			result, err := f.client.Upgrade(cmd.Context(), binary)
			return printResult(result, err, f.asJSON, func(result admin.UpgradeResult) {
				fmt.Printf("upgraded to %s, process %d; %s carried over in a gap of %.1f ms\n",
					printable.Escape(result.Binary), result.PID, screen.Count(result.Flows, "flow"), result.GapSeconds*1000)
				if !process.NotifiesSystemd(result.PID) {
					fmt.Println(admin.BackgroundNotice(f.client.Socket))
				}
			})
		},
	}
	cmd.Flags().StringVar(&binary, "binary", "", "run this `FILE`, not the one that fwd was started as")
	return f.addTo(cmd)
}
