package shell

import (
	"os/exec"
	"testing"
)

func TestQuoteSurvivesAShell(t *testing.T) {
	for _, word := range []string{"/usr/bin/fwd", "", "my files/fwd", "it's", "$HOME", "a\nb", "plain\n", `back\slash`, "*"} {
		got, err := exec.Command("sh", "-c", "printf '<%s>' "+Quote(word)).Output()
		if err != nil || string(got) != "<"+word+">" {
			t.Errorf("%q came back as %q, %v", word, got, err)
		}
	}
}
