package paced

import (
	"bytes"
	"crypto/rand"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// A pacer that let data past would flatter every benchmark.
func TestAColdReadTakesItsTime(t *testing.T) {
	stick := New(t, 256<<20)
	path, want := filepath.Join(stick.Dir, "file"), make([]byte, 4_000_000)
	_, _ = rand.Read(want)
	stick.must(os.WriteFile(path, want, 0o600))
	stick.Replug(Rate{20, 20})
	began := time.Now()
	got, err := os.ReadFile(path)
	took := time.Since(began)
	stick.must(err)
	if read, _ := stick.Traffic(); !bytes.Equal(got, want) || read < int64(len(want)) || took < 200*time.Millisecond {
		t.Errorf("the device read %d bytes in %v", read, took)
	}
	t.Log(took)
}
