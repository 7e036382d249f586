package main

import (
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"example.com/fwd/control"
	"example.com/fwd/internal/sys/printable"
)

func runCommand() *cobra.Command {
	var (
		file    string
		jsonLog bool
	)
	cmd := &cobra.Command{
		Use:   "run -c FILE",
		Short: "Forward traffic in the foreground; SIGHUP reloads, SIGUSR2 upgrades, SIGTERM stops",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			hangups, upgrades := make(chan os.Signal, 1), make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			signal.Notify(upgrades, syscall.SIGUSR2)
			signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not stop the traffic
			path, err := filepath.Abs(file)
			if err != nil {
				return err
			}
			command := append([]string{executablePath()}, os.Args[1:]...)
			if !cmd.Flag("config").Changed { // an upgrade may start the first release, which has no default
				command = slices.Insert(command, slices.Index(command, cmd.Name())+1, "-c", file)
			}
			return control.Run(cmd.Context(), control.Options{
				File: path, Version: version, Log: newLogger(jsonLog),
				Reload: hangups, Upgrade: upgrades, Command: command,
			})
		},
	}
	fileFlag(cmd, &file)
	cmd.Flags().BoolVar(&jsonLog, "log-json", false, "log one JSON object a line")
	return cmd
}

// executablePath returns the path that this program was started by. Symbolic links are not
// resolved, because an installer may point one at the next version.
func executablePath() string {
	resolved, _ := os.Executable() // without it, an upgrade needs --binary
	named, err := exec.LookPath(os.Args[0])
	if err == nil {
		named, err = filepath.Abs(named)
	}
	if target, _ := filepath.EvalSymlinks(named); err != nil || target != resolved {
		return resolved
	}
	return named
}

func newLogger(json bool) *zap.Logger {
	format := zap.NewProductionEncoderConfig()
	format.EncodeTime, format.EncodeDuration = zapcore.ISO8601TimeEncoder, zapcore.StringDurationEncoder
	encoder := zapcore.NewConsoleEncoder(format)
	if json {
		encoder = zapcore.NewJSONEncoder(format)
	}
	out := zapcore.Lock(zapcore.AddSync(printable.JSONWriter(os.Stderr))) // the fields are JSON in both formats
	// Past 200 lines of one message in a second, every hundredth is kept.
	return zap.New(zapcore.NewSamplerWithOptions(zapcore.NewCore(encoder, out, zap.InfoLevel), time.Second, 200, 100))
}
