package layout

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/testing/testenv"
)

func newDrive(t *testing.T, tableSize, driveSize int64) (*os.File, *Table) {
	t.Helper()
	drive, err := os.Create(filepath.Join(t.TempDir(), "stick.img"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { drive.Close() })
	table := NewTable(tableSize)
	if err := errors.Join(drive.Truncate(driveSize), table.Write(drive)); err != nil {
		t.Fatal(err)
	}
	return drive, table
}

// expectTable has sfdisk judge the table.
func expectTable(t *testing.T, path string, table *Table) {
	t.Helper()
	if verdict := testenv.Run(t, "sfdisk", "--verify", path); !strings.Contains(verdict, "No errors detected") {
		t.Error(verdict)
	}
	dump := strings.ToLower(strings.Join(strings.Fields(testenv.Run(t, "sfdisk", "--dump", path)), ""))
	for _, want := range []string{
		"type=21686148-6449-6e6f-744e-656564454649",
		"type=c12a7328-f81f-11d2-ba4b-00a0c93ec93b,uuid=" + table.Identity().String(),
		fmt.Sprintf("start=%d,size=%d,type=0fc63daf-8483-4772-8e79-3d69d8477de4", StoreOffset/SectorSize, table.StoreSize()/SectorSize),
	} {
		if !strings.Contains(dump, want) {
			t.Errorf("no %s in %s", want, dump)
		}
	}
}

func TestTableIsAValidGPT(t *testing.T) {
	for _, size := range []int64{bytesize.GiB, 7_751_073_792, 3 * bytesize.TiB} {
		drive, table := newDrive(t, size, size)
		expectTable(t, drive.Name(), table)
		if table.Grown(size) != nil {
			t.Errorf("a table that fills %d bytes wants to grow", size)
		}
	}
}

var errPowerCut = errors.New("power cut")

// failing loses its power after some sectors, which may be in the middle of a write.
type failing struct {
	*os.File
	sectors int
}

func (f *failing) Sync() error { return nil }

func (f *failing) WriteAt(p []byte, offset int64) (int, error) {
	kept := min(len(p), f.sectors*SectorSize)
	f.sectors -= (kept + SectorSize - 1) / SectorSize
	if _, err := f.File.WriteAt(p[:kept], offset); err != nil || kept == len(p) {
		return kept, err
	}
	return kept, errPowerCut
}

func TestGrowingSurvivesTwoPowerCutsAtAnySector(t *testing.T) {
	const small, large = bytesize.GiB, 4 * bytesize.GiB
	drive, _ := newDrive(t, small, large)
	grow := func(sectors int) (finished bool) {
		before, err := ReadTable(drive)
		if err != nil {
			t.Fatal(err)
		}
		grown := before.Grown(large)
		if grown == nil {
			return true
		}
		finished = grown.Write(&failing{drive, sectors}) == nil
		if after, err := ReadTable(drive); err != nil || (*after != *before && *after != *grown) {
			t.Fatalf("after %d sectors the table is neither the old nor the new one: %v", sectors, err)
		}
		return finished
	}
	for first, finished := 0, false; !finished; first++ {
		for second := 0; second < 110; second += 7 {
			if err := NewTable(small).Write(&failing{drive, 1000}); err != nil {
				t.Fatal(err)
			}
			finished = grow(first)
			grow(second)
		}
	}
	table, err := ReadTable(drive)
	if err != nil || table.StoreSize() != large-StoreOffset-bytesize.MiB {
		t.Fatalf("the table has not grown: %v", err)
	}
	expectTable(t, drive.Name(), table)
}

func TestAddedPartitionStopsGrowth(t *testing.T) {
	drive, _ := newDrive(t, bytesize.GiB, 2*bytesize.GiB)
	testenv.Run(t, "sh", "-c", `echo 'start=1200MiB,size=100MiB' | "$0" --quiet --append "$1"`, testenv.Tool(t, "sfdisk"), drive.Name())
	table, err := ReadTable(drive)
	if err != nil {
		t.Fatal(err)
	}
	if table.Grown(2*bytesize.GiB) != nil {
		t.Error("the store would grow over the user's own partition")
	}
}

func TestOtherDrivesAreNotSticks(t *testing.T) {
	drive, _ := newDrive(t, bytesize.GiB, bytesize.GiB)
	testenv.Run(t, "sfdisk", "--quiet", "--delete", drive.Name(), "1")
	if _, err := ReadTable(drive); !errors.Is(err, ErrNotAStick) {
		t.Errorf("another GPT: %v", err)
	}
	if _, err := ReadTable(strings.NewReader("short")); !errors.Is(err, ErrNotAStick) {
		t.Errorf("a short file: %v", err)
	}
}
