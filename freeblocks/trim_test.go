package freeblocks_test

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/testing/hostfixture"
)

func TestTrimGivesWhatAScanWithWantWould(t *testing.T) {
	const volumeSize = 64 << 20
	var disks []freeblocks.Disk
	for _, medium := range []freeblocks.Medium{freeblocks.Rotating, freeblocks.NVMe} {
		path := filepath.Join(t.TempDir(), "disk.img")
		_, err := hostfixture.Make(t.Context(), path, hostfixture.Spec{Table: hostfixture.GPT, Volumes: []hostfixture.Volume{
			{Kind: hostfixture.Ext4, Size: volumeSize, Files: 5}, {Kind: hostfixture.Swap, Size: volumeSize},
		}})
		if err != nil {
			t.Fatal(err)
		}
		file, err := os.Open(path)
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		info, _ := file.Stat()
		disks = append(disks, freeblocks.Disk{Name: path, Data: file, Size: info.Size(), Medium: medium})
	}
	all, err := freeblocks.Scan(t.Context(), disks, freeblocks.Options{})
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []int64{10 << 20, 80 << 20, 150 << 20, 1 << 40} {
		direct, err := freeblocks.Scan(t.Context(), disks, freeblocks.Options{Want: want})
		trimmed := all.Trim(disks, want)
		if err != nil || !reflect.DeepEqual(trimmed, direct) || trimmed.TotalBytes != min(want, all.TotalBytes) {
			t.Errorf("for %d bytes: %v\n%+v\nwant\n%+v", want, err, trimmed, direct)
		}
		if slow := trimmed.Volumes[0].LentBytes + trimmed.Volumes[1].LentBytes; (slow > 0) != (want > 2*volumeSize) {
			t.Errorf("for %d bytes the slow disk lends %d", want, slow)
		}
	}
}
