package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"example.com/fwd/internal/config"
)

const manualHeader = `.TH FWD 8 "" "fwd %s"
.SH NAME
fwd - %s
.SH SYNOPSIS
.B fwd
.I COMMAND
.RI [ OPTIONS ]
.SH COMMANDS
`

const manualFooter = `.SH ENVIRONMENT
.TP
.B FWD_SOCKET
The admin socket, unless \fB--socket\fR is given.
.SH FILES
.TP
.I /etc/fwd/fwd.yaml
The configuration that fwd.service runs.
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

// manualFixes drops cobra's headings and turns its flags into an indented list. It also
// escapes hyphens, which might otherwise be typeset so that they cannot be pasted into a
// shell.
var manualFixes = strings.NewReplacer(
	".SH EXAMPLE", ".PP",
	".SH OPTIONS", ".TP", ".PP\n\\fB-", ".TP\n\\fB\\-", "\n\t", "\n",
	"-", `\-`,
)

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual",
		Short:  "Print the man page, for packages",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE:   func(cmd *cobra.Command, _ []string) error { return printManual(cmd.Root()) },
	}
}

// printManual prints fwd(8). cobra makes a page for each command, so the body of each becomes
// a subsection of the one page.
func printManual(root *cobra.Command) error {
	manual := fmt.Sprintf(manualHeader, version, root.Short)
	for _, cmd := range root.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		var page strings.Builder
		if err := doc.GenMan(cmd, nil, &page); err != nil {
			return err
		}
		_, body, _ := strings.Cut(page.String(), ".SH DESCRIPTION\n")
		body, _, _ = strings.Cut(body, ".SH SEE ALSO")
		if cmd.Long != "" { // cobra then leaves Short out of the description
			body = cmd.Short + ".\n.PP\n" + body
		}
		manual += fmt.Sprintf(".SS \"fwd %s\"\n%s", cmd.Use, body)
	}
	_, err := manualFixes.WriteString(os.Stdout, manual+manualFooter)
	return err
}
