package shell

import (
	"os/exec"
	"testing"

	"example.com/fwd/internal/sys/printable"
)

func TestQuoteSurvivesAShell(t *testing.T) {
	for _, word := range []string{"/usr/bin/fwd", "", "my files/fwd", "it's", "$HOME", "a\nb", "plain\n", `back\slash`, "*", "-%s\x1b7\\n'東\u202e\xff\n\n"} {
		if quoted := Quote(word); printable.Escape(quoted) != quoted {
			t.Errorf("%q is quoted as %q", word, quoted)
		}
		got, err := exec.Command("sh", "-c", "printf '<%s>' "+Quote(word)).Output()
		if err != nil || string(got) != "<"+word+">" {
			t.Errorf("%q came back as %q, %v", word, got, err)
		}
	}
}
