package medium

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/stick/layout"
	_ "github.com/transpart/transpart/internal/testing/testenv" // keeps the user's environment out
)

const driveSize = 1 << 30

// pc is a folder with the /sys, /dev and /run of a PC, in which drives are plain files.
type pc struct {
	t *testing.T
	root
	plugged int
}

func newPC(t *testing.T) *pc { return &pc{t: t, root: root(t.TempDir())} }

func (p *pc) must(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

func (p *pc) write(path, content string) string {
	path = string(p.root) + path
	p.must(os.MkdirAll(filepath.Dir(path), 0o755))
	p.must(os.WriteFile(path, []byte(content), 0o644))
	return path
}

func deviceOf(name string) string { return "/dev/" + strings.ReplaceAll(name, "!", "/") }

// plug adds a drive, which is a stick if it has a table.
func (p *pc) plug(name string, table *layout.Table, partitions ...string) {
	p.plugged++
	for file, content := range map[string]int{"device": 0, "diskseq": p.plugged, "size": driveSize / 512} {
		p.write(filepath.Join(sysBlock, name, file), fmt.Sprintln(content))
	}
	device, err := os.OpenFile(p.write(deviceOf(name), ""), os.O_RDWR, 0)
	p.must(err)
	defer device.Close()
	if p.must(device.Truncate(driveSize)); table != nil {
		p.must(table.Write(device))
	}
	for _, partition := range partitions {
		p.write(filepath.Join(sysBlock, name, partition, "partition"), "")
		p.write(deviceOf(partition), "")
	}
}

func (p *pc) pull(name string) { p.must(os.RemoveAll(filepath.Join(string(p.root), sysBlock, name))) }

func (p *pc) expect(find func() (Drive, error), name string, want error) Drive {
	p.t.Helper()
	drive, err := find()
	if drive.name != name || !errors.Is(err, want) {
		p.t.Fatalf("found %q, %v; want %q, %v", drive.name, err, name, want)
	}
	return drive
}

func TestTheStickIsFollowedFromNameToName(t *testing.T) {
	p, table := newPC(t), layout.NewTable(driveSize)
	stick := p.stick(strings.ToUpper(table.Identity().String()))
	p.plug("sda", nil, "sda3")
	p.plug("sdb", layout.NewTable(driveSize), "sdb3")
	p.expect(stick.Find, "", ErrAbsent)
	p.plug("sdc", table) // the kernel has not read its table yet
	p.expect(stick.Find, "", ErrAbsent)
	p.plug("sdc", table, "sdc3")
	stick.mounted = p.expect(stick.Find, "sdc", nil)
	if !stick.Mounted() {
		t.Error("it is not mounted")
	}

	p.pull("sdc")
	p.expect(stick.Find, "", ErrAbsent)
	p.plug("sdc", layout.NewTable(driveSize), "sdc3")
	p.expect(stick.Find, "", ErrAbsent)
	p.plug("sdd", table, "sdd3")
	if p.expect(stick.Find, "sdd", nil); stick.Mounted() {
		t.Error("another drive under the old name is taken for the mounted one")
	}
}

func TestACopyDoesNotReplaceTheStickInUse(t *testing.T) {
	p, table := newPC(t), layout.NewTable(driveSize)
	stick := p.stick(table.Identity().String())
	p.plug("sdb", table, "sdb3")
	p.expect(stick.Find, "sdb", nil)
	p.plug("sda", table, "sda3")
	p.expect(stick.Find, "sdb", nil)
	p.expect(stick.FindAnew, "", ErrTwins)
	p.pull("sda")
	p.expect(stick.Find, "sdb", nil)
}

func TestAGrownStickIsKnownToALaterProcess(t *testing.T) {
	p, written := newPC(t), layout.NewTable(driveSize/2)
	grown := written.Grown(driveSize)
	p.plug("sda", grown, "sda3")
	p.expect(p.stick(written.Identity().String()).Find, "", ErrAbsent)
	p.write(identityFile, grown.Identity().String())
	p.expect(p.stick(written.Identity().String()).Find, "sda", nil)
}

func TestPartitionsHaveTheKernelsNames(t *testing.T) {
	for name, store := range map[string]string{"sda": "sda3", "mmcblk0": "mmcblk0p3", "nvme0n1": "nvme0n1p3", "cciss!c0d0": "cciss!c0d0p3"} {
		p, table := newPC(t), layout.NewTable(driveSize)
		p.plug(name, table, store)
		drive := p.expect(p.stick(table.Identity().String()).Find, name, nil)
		if want := []string{string(p.root) + deviceOf(store)}; !slices.Equal(drive.Partitions(), want) || drive.Size() != driveSize {
			t.Errorf("%s has %d bytes and %v", name, drive.Size(), drive.Partitions())
		}
	}
}

func TestOnlyHardwareWithAMediumIsADrive(t *testing.T) {
	p := newPC(t)
	for _, name := range []string{"sda", "sdb", "nvme0c0n1"} {
		p.plug(name, nil)
	}
	p.write(sysBlock+"/sdb/size", "0\n")
	p.write(sysBlock+"/nvme0c0n1/hidden", "1\n")
	p.write(sysBlock+"/loop0/size", "8\n")
	if drives := p.drives(); len(drives) != 1 || drives[0].name != "sda" {
		t.Errorf("got %v", drives)
	}
}

func TestWithoutAnIdentityOnlyALoneStickIsTaken(t *testing.T) {
	p := newPC(t)
	if p.plug("sda", nil, "sda3"); p.only() != nil {
		t.Error("a plain disk is taken")
	}
	if p.plug("sdb", layout.NewTable(driveSize), "sdb3"); p.only() == nil {
		t.Error("the stick is not taken")
	}
	if p.plug("sdc", layout.NewTable(driveSize), "sdc3"); p.only() != nil {
		t.Error("one of two sticks is taken")
	}
}
