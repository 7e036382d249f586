package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l4/inspect"
	"example.com/fwd/internal/ops/screen"
	"example.com/fwd/internal/sys/printable"
)

// defaultSnapLength holds a whole frame of an ordinary link, with a tunnel's header.
const defaultSnapLength = 2048

var errCountReached = errors.New("the count is reached")

type traceFlags struct {
	clientFlags
	request admin.TraceRequest
	file    string
	count   uint
}

func traceCommand() *cobra.Command {
	var f traceFlags
	cmd := &cobra.Command{
		Use:     "trace [FILTER]",
		Short:   "Show live packets before and after rewriting, with their verdicts",
		Example: "  fwd trace host 203.0.113.5 and tcp port 80\n  fwd trace --drops -c 100 -w drops.pcapng",
		PreRunE: func(cmd *cobra.Command, args []string) error {
			f.request.Filter = strings.Join(args, " ")
			if f.file == "" && !cmd.Flag("snaplen").Changed {
				f.request.SnapLength = 0
			} else if f.file == "" && !f.asJSON {
				return errors.New("--snaplen needs -w or --json: the text shows no bytes")
			}
			if f.file != "" && f.asJSON {
				return errors.New("give -w or --json, not both")
			}
			_, err := inspect.TraceOptions(f.request)
			return err
		},
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.BoolVar(&f.request.DropsOnly, "drops", false, "only packets that are dropped")
	flags.StringVarP(&f.file, "write", "w", "", "write pcapng to `FILE`, or to standard output for -")
	flags.UintVarP(&f.count, "count", "c", 0, "stop after `N` verdicts")
	flags.IntVarP(&f.request.SnapLength, "snaplen", "s", defaultSnapLength, "keep so many `BYTES` of each packet")
	return f.addTo(cmd)
}

func (f *traceFlags) run(cmd *cobra.Command, _ []string) error {
	var (
		sink  *traceSink
		shown uint
		lost  uint64
	)
	err := f.client.Trace(cmd.Context(), f.request, func(batch admin.Batch[admin.TraceEntry]) (err error) {
		if sink == nil { // opened only now, so that a refused trace does not truncate the file
			sink, err = f.openSink()
			if err != nil {
				return err
			}
			fmt.Fprintln(os.Stderr, "tracing; Ctrl-C ends it")
		}
		for _, entry := range batch.Items {
			if err := sink.write(entry); err != nil {
				return err
			}
			shown++
			if shown == f.count {
				return errCountReached
			}
		}
		lost = batch.Lost // last, since the losses happened after the batch's entries
		return sink.out.Flush()
	})
	if sink == nil {
		return err
	}
	if errors.Is(err, errCountReached) || cmd.Context().Err() != nil {
		err = nil
	}
	if closeErr := sink.close(); err == nil {
		err = closeErr
	}
	fmt.Fprintf(os.Stderr, "%s shown, %d lost for lack of room\n", screen.Count(int(shown), "verdict"), lost)
	return err
}

type traceSink struct {
	file  *os.File
	out   *bufio.Writer
	write func(admin.TraceEntry) error
}

func (f *traceFlags) openSink() (s *traceSink, err error) {
	s = &traceSink{file: os.Stdout}
	if f.file != "" && f.file != "-" {
		// The file is private, since it holds other people's traffic.
		s.file, err = os.OpenFile(f.file, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return nil, err
		}
	}
	s.out = bufio.NewWriterSize(s.file, 64<<10)
	switch {
	case f.file != "":
		capture := &pcapngWriter{s.out, map[pcapngInterface]uint32{}}
		s.write, err = capture.writeEntry, capture.writeHeader()
	case f.asJSON:
		encoder := json.NewEncoder(printable.JSONWriter(s.out))
		s.write = func(p admin.TraceEntry) error { return encoder.Encode(p) }
	default:
		s.write = func(p admin.TraceEntry) error { return printTraceEntry(s.out, p) }
	}
	return s, err
}

func (s *traceSink) close() error { return errors.Join(s.out.Flush(), s.file.Close()) }

func formatVerdict(p admin.TraceEntry) string {
	text := p.Verdict
	if p.Reason != "" {
		text += ": " + p.Reason
	}
	if len(p.Events) > 0 {
		text += " (" + strings.Join(p.Events, ", ") + ")"
	}
	return text
}

func formatPacket(p admin.Packet) string {
	what := fmt.Sprintf("%d broken bytes", p.Size)
	if p.Protocol != "" {
		what = strings.TrimSpace(fmt.Sprintf("%s %s > %s %s", p.Protocol, p.Source, p.Destination, p.Detail))
	}
	return printable.Escape(strings.TrimSpace(p.Interface+" "+p.MAC) + "  " + what)
}

func printTraceEntry(out io.Writer, p admin.TraceEntry) error {
	text := p.At.Local().Format("15:04:05.000000 ") + formatVerdict(p) + "\n"
	if p.Received != nil {
		text += "  in   " + formatPacket(*p.Received) + "\n"
	}
	for _, sent := range p.Sent {
		text += "  out  " + formatPacket(sent) + "\n"
	}
	_, err := io.WriteString(out, text)
	return err
}
