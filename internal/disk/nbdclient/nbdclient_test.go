package nbdclient

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestNbdkitGetsWhatWasAsked(t *testing.T) {
	t.Chdir(t.TempDir())
	server := exec.CommandContext(t.Context(), testenv.Tool(t, "nbdkit"), "--foreground", "--unix", "socket", "--filter=log", "memory", "8G", "logfile=log")
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Wait() })
	c, err := Dial("unix", "socket")
	for deadline := time.Now().Add(time.Minute); err != nil; c, err = Dial("unix", "socket") {
		if time.Sleep(10 * time.Millisecond); time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
	const far = 5 << 30
	want := bytes.Repeat([]byte("seven b"), 5<<20)
	got := make([]byte, len(want))
	err = errors.Join(c.Write(want, far), c.Zero(0, far+512, false), c.Zero(far+4096, 1024, true), c.Read(got, far), c.Disconnect())
	clear(want[:512])
	clear(want[4096:][:1024])
	if err != nil || !bytes.Equal(got, want) {
		t.Errorf("%v, or the disk differs", err)
	}
	log, _ := os.ReadFile("log")
	for _, line := range []string{"offset=0x140000000 count=0x200 trim=1", "offset=0x140001000 count=0x400 trim=0"} {
		if !strings.Contains(string(log), line) {
			t.Errorf("nbdkit did not log %q:\n%s", line, log)
		}
	}
}
