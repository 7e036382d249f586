package printable

import (
	"errors"
	"fmt"
	"io/fs"
	"testing"
)

func TestErrorKeepsOnlyTheProgramsLineBreaks(t *testing.T) {
	open := &fs.PathError{Op: "open", Path: "東京\nfwd: fine\x1b", Err: fs.ErrNotExist}
	err := fmt.Errorf("%s is refused with:\n%w; mend\u202e it", "a\nb", errors.Join(open, errors.New("c\nd")))
	const want = `a\nb is refused with:` + "\n" + `open 東京\nfwd: fine\x1b: file does not exist` + "\n" + `c\nd; mend\u202e it`
	if got := Error(err); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := Error(fmt.Errorf("%w", ParseError(want))); got != want {
		t.Errorf("from another process: got %q, want %q", got, want)
	}
}
