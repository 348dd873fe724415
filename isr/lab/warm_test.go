package lab_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/transpart/transpart/isr/lab"
	"github.com/transpart/transpart/isr/store"
)

// memory is a device.
type memory []byte

func (m memory) ReadAt(p []byte, offset int64) (int, error)  { return copy(p, m[offset:]), nil }
func (m memory) WriteAt(p []byte, offset int64) (int, error) { return copy(m[offset:], p), nil }

// readWarm reads a whole parcel on a PC with that device, and returns the share of it that was fetched.
func readWarm(t *testing.T, location string, device memory, want []byte) float64 {
	t.Helper()
	st := open(t, location)
	_, err := lab.KeepWarm(t.Context(), st, device, int64(len(device)))
	must(t, err)
	version, err := st.Version(t.Context(), store.Ref{Name: "desk"})
	must(t, err)
	got := make(memory, len(want))
	if must(t, st.ReadImage(t.Context(), version.Disk, got)); !bytes.Equal(got, want) {
		t.Fatal("the disk is wrong")
	}
	read, _ := st.Traffic()
	return float64(read) / float64(len(want))
}

func TestWarmDeviceCostsOnlyWhatWasLost(t *testing.T) {
	const size = 16 * mib // a segment is a seventeenth of it
	s, other, disk := newStore(t), newStore(t), noise(1, size)
	s.Import("desk", disk)
	other.Import("desk", disk)
	warm := memory(noise(2, 2*size))
	if fetched := readWarm(t, s.Path, warm, disk); fetched < 1 {
		t.Fatalf("the first start fetched only %.2f", fetched)
	}
	for offset := 0; offset < size; offset += size / 8 {
		if bytes.Contains(warm, disk[offset:][:32]) {
			t.Fatal("the device has a chunk in the clear")
		}
	}

	last := len(warm) - mib
	for name, c := range map[string]struct {
		change      func(memory) memory
		least, most float64
	}{
		"untouched":               {func(m memory) memory { return m }, 0, 0.01},
		"its front is taken":      {func(m memory) memory { return m[12*mib:] }, 0, 0.01},
		"more is free behind it":  {func(m memory) memory { return slices.Concat(m, make(memory, 5*mib)) }, 0, 0.01},
		"a segment is taken":      {func(m memory) memory { return slices.Delete(m, last-3*mib, last-2*mib) }, 0.04, 0.08},
		"a header is overwritten": {func(m memory) memory { m[last-mib+100]++; return m }, 0.04, 0.08},
		"chunks are overwritten":  {func(m memory) memory { clear(m[last-mib/2 : last]); return m }, 0.02, 0.05},
		"bodies are exchanged":    {func(m memory) memory { copy(m[last-mib+4096:last], m[last-2*mib+4096:]); return m }, 0.04, 0.08},
	} {
		t.Run(name, func(t *testing.T) {
			device := c.change(slices.Clone(warm))
			if fetched := readWarm(t, s.Path, device, disk); fetched < c.least || fetched > c.most {
				t.Errorf("fetched %.3f, want %.2f to %.2f", fetched, c.least, c.most)
			}
			if fetched := readWarm(t, s.Path, device, disk); fetched > 0.01 {
				t.Errorf("the start after that fetched %.3f", fetched)
			}
		})
	}
	if fetched := readWarm(t, other.Path, warm, disk); fetched < 1 {
		t.Errorf("another store with the same content fetched only %.2f", fetched)
	}
	readWarm(t, s.Path, make(memory, 2*mib), disk) // far too small
}
