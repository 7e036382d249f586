package flowstore

import (
	"bytes"
	"os"
	"testing"

	"example.com/fwd/internal/lab/formattest"
)

func TestAttachmentsV1AreStillRead(t *testing.T) {
	const path = "testdata/v1/attached.json"
	formattest.JSON[Attachments](t, path)
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/attached.json", bytes.Replace(formattest.Read(t, path), []byte("BOOT"), []byte(bootID()), 1), 0o600); err != nil {
		t.Fatal(err)
	}
	if got := AttachmentFilesOf(dir, dir+"/fwd.sock").Read(); len(got.Interfaces) != 1 || len(got.Devices.Devices) != 1 {
		t.Errorf("read as %+v", got)
	}
}
