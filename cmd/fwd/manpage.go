package main

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"example.com/fwd/internal/config"
)

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual",
		Short:  "Print the man page, for packages",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := os.Stdout.WriteString(renderManPage(cmd.Root(), version))
			return err
		},
	}
}

const manPageFooter = `.SH ENVIRONMENT
.TP
.B FWD_SOCKET
The admin socket, unless \fB\-\-socket\fR is given.
.SH FILES
.TP
.I ` + defaultFile + `
The configuration, unless \fB\-c\fR is given.
.TP
.I ` + config.DefaultSocket + `
The admin socket.
.TP
.I ` + config.DefaultStateDir + `
Flows, drains and earlier configurations.
.SH EXIT STATUS
0 on success, 1 on a failure, and 2 on a usage error.
.SH SEE ALSO
The manual in \fIshare/doc/fwd\fR, under the prefix that fwd is installed in.
`

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, `"`, `\(dq`, "\n.", "\n\\&.")

func escapeRoff(text string) string { return strings.TrimPrefix(roffEscapes.Replace("\n"+text), "\n") }

// renderManPage returns the page as roff.
func renderManPage(root *cobra.Command, version string) string {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH FWD 8 \"\" \"fwd %s\"\n.SH NAME\nfwd \\- %s\n", escapeRoff(version), escapeRoff(root.Short))
	page.WriteString(".SH SYNOPSIS\n.B fwd\n.I COMMAND\n.RI [ OPTIONS ]\n.SH COMMANDS\n")
	for _, cmd := range root.Commands() {
		writeManSection(&page, cmd)
	}
	return page.String() + manPageFooter
}

func writeManSection(page *strings.Builder, cmd *cobra.Command) {
	if !cmd.IsAvailableCommand() {
		return
	}
	fmt.Fprintf(page, ".SS \"%s %s\"\n%s.\n", escapeRoff(cmd.Parent().CommandPath()), escapeRoff(cmd.Use), escapeRoff(cmd.Short))
	if cmd.Name() == "completion" { // its long help is about installing what a package has installed
		return
	}
	if cmd.Long != "" {
		fmt.Fprintf(page, ".PP\n%s\n", escapeRoff(cmd.Long))
	}
	if cmd.Example != "" {
		fmt.Fprintf(page, ".PP\n.nf\n%s\n.fi\n", escapeRoff(cmd.Example))
	}
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if flag.Hidden {
			return
		}
		names := "--" + flag.Name
		if flag.Shorthand != "" {
			names = "-" + flag.Shorthand + ", " + names
		}
		value, usage := pflag.UnquoteUsage(flag)
		if fallback := strings.Trim(flag.DefValue, "[]"); !slices.Contains([]string{"", "0", "0s", "false"}, fallback) {
			usage += " (default " + fallback + ")"
		}
		fmt.Fprintf(page, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", escapeRoff(names), escapeRoff(value), escapeRoff(usage))
	})
	for _, child := range cmd.Commands() {
		writeManSection(page, child)
	}
}
