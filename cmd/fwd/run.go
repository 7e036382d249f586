package main

import (
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"example.com/fwd/control"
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
			return control.Run(cmd.Context(), control.Options{
				File: path, Version: version, Log: newLogger(jsonLog),
				Reload: hangups, Upgrade: upgrades, Command: append([]string{executablePath()}, os.Args[1:]...),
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
	// Past 200 lines of one message in a second, every hundredth is kept.
	return zap.New(zapcore.NewSamplerWithOptions(zapcore.NewCore(encoder, zapcore.Lock(os.Stderr), zap.InfoLevel), time.Second, 200, 100))
}
