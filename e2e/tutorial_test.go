package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/labtest"
)

// TestTutorials follows each page of docs/tutorials, as packaging/stage installs it. The page's
// table gives the machines, and the last paragraph with names in bold says where a block applies.
// A block of sh is typed line by line, and each line must succeed. A block of text is what the line
// before it prints, with "..." for anything; that line is repeated until it does, as a reader would
// wait. Any other block is a file, which its paragraph names.
//
// fwd, keepalived, nginx, curl and Pebble are real. These things are not as on a reader's machines:
//   - A machine is a network namespace with its own /etc, /run and /var. All are on one switch,
//     with a gateway that leads nowhere.
//   - fwd is installed beforehand under /usr/local, which replaces /usr in the pages' paths.
//   - There is no systemd. systemctl starts and stops the programs directly, fwd with the command,
//     user and capabilities of its unit. The drop-in is copied, but has no effect.
//   - apt installs nothing. It starts nginx with a minimal file, and makes keepalived's folder.
//   - sudo and scp are shell functions. Without sudo, a command has no privilege over files.
//   - Pebble's URL replaces the ACME directory, the machines trust its roots, and
//     /etc/hosts has www.example.com.
//   - keepalived runs only VRRP, because IPVS is a module of the whole machine. So the old
//     director holds the VIP but forwards nothing. TestVMImportBehavesAsIPVS has the real IPVS.
//
// What a page says only in prose, such as its next steps, is not run.
func TestTutorials(t *testing.T) {
	withoutOffload(t)
	labtest.RequireRoot(t)
	t.Parallel()
	installed := t.TempDir()
	if output, err := exec.Command("../packaging/stage", binary, binary, installed, "/usr/local").CombinedOutput(); err != nil {
		t.Fatalf("install fwd: %v\n%s", err, output)
	}
	pages, _ := filepath.Glob("../docs/tutorials/*.md")
	if len(pages) == 0 {
		t.Fatal("there are no tutorials")
	}
	for _, page := range pages {
		name := filepath.Base(page)
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			text, err := os.ReadFile(filepath.Join(installed, "share/doc/fwd/docs/tutorials", name))
			labtest.Check(t, err)
			follow(t, installed, string(text))
		})
	}
}

var (
	machineRow = regexp.MustCompile(`(?m)^\| (\w+) \| (10\.0\.0\.\d+) \|`)
	boldName   = regexp.MustCompile(`\*\*(\w+)\*\*`)
	savedAs    = regexp.MustCompile("save this as `(.*?)`")
	acmeURL    = regexp.MustCompile(`directory: \S+`)
	// tutorialStep matches some prose, a block, and the output that may be shown after it.
	tutorialStep = regexp.MustCompile("(?s)(.*?)```(\\w+)\n(.*?)\n```\n(?:\n```text\n(.*?)\n```\n)?")
)

func follow(t *testing.T, installed, page string) {
	machines := newMachines(t, installed, machineRow.FindAllStringSubmatch(page, -1))
	if acmeURL.MatchString(page) {
		page = acmeURL.ReplaceAllString(page, "directory: "+startAuthority(machines))
	}
	page = strings.NewReplacer("/usr/bin/fwd", "/usr/local/bin/fwd", "/usr/share/fwd", "/usr/local/share/fwd").Replace(page)

	steps := tutorialStep.FindAllStringSubmatch(page, -1)
	if len(steps) == 0 {
		t.Fatal("the page has no steps")
	}
	var names [][]string
	for _, step := range steps {
		prose, language, block, shown := step[1], step[2], step[3], step[4]
		for paragraph := range strings.SplitSeq(prose, "\n\n") {
			if found := boldName.FindAllStringSubmatch(paragraph, -1); found != nil {
				names = found
			}
		}
		file := savedAs.FindStringSubmatch(prose)
		if names == nil || (file == nil) != (language == "sh") {
			t.Fatalf("the page does not say where this goes:\n%s", block)
		}
		for _, name := range names {
			m := machines[name[1]]
			switch {
			case m == nil:
				t.Fatalf("%s is not in the page's table", name[1])
			case file != nil:
				m.run(fmt.Sprintf("cat >%s <<'EOF'\n%s\nEOF", file[1], block))
			default:
				m.typeIn(strings.Split(block, "\n"), shown)
			}
		}
	}
}

// typeIn runs commands, and repeats the last until it prints the lines that are shown.
func (m *machine) typeIn(commands []string, shown string) {
	if shown == "" {
		for _, command := range commands {
			m.run(command)
		}
		return
	}
	last := len(commands) - 1
	m.typeIn(commands[:last], "")
	labtest.Eventually(m.t, func() error {
		output, err := m.try(commands[last])
		for line := range strings.SplitSeq(shown, "\n") {
			pattern := strings.ReplaceAll(regexp.QuoteMeta(line), `\.\.\.`, ".*")
			if err == nil && !regexp.MustCompile(`(?m)^`+pattern+`\s*$`).MatchString(output) {
				err = fmt.Errorf("on %s, `%s` does not print %q, but:\n%s", m.Name, commands[last], line, output)
			}
		}
		return err
	})
}
