package image

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/image/internal/formats"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestAStoreIsUpgradedOnlyUnderASystemThatReadsIt(t *testing.T) {
	testenv.Needs(t, testenv.Superuser)
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	system, stick, mounted := System(t.TempDir()), filepath.Join(t.TempDir(), "stick.img"), t.TempDir()
	put := func(name string, content []byte) {
		must(os.MkdirAll(filepath.Dir(system.path(name)), 0o755))
		must(os.WriteFile(system.path(name), content, 0o644))
	}
	put(layout.SystemBootCode, make([]byte, layout.SectorSize))
	put(layout.SystemCore, make([]byte, 2*layout.SectorSize))
	put(filepath.Join(layout.SystemBoot, layout.RootFile), nil)
	put(layout.SystemHashes, nil)
	must(system.Write(t.Context(), stick, Options{Size: bytesize.GiB}))

	for _, updated := range []bool{false, true} {
		if updated {
			put(filepath.Join(layout.SystemBoot, formats.File), formats.Text(2))
			must(system.Update(t.Context(), stick))
		}
		func() {
			testenv.Run(t, "mount", "-o", fmt.Sprint("loop,offset=", layout.StoreOffset), stick, mounted)
			defer testenv.Run(t, "umount", mounted)
			partition := strings.TrimSpace(testenv.Run(t, "findmnt", "-no", "SOURCE", mounted))
			own, other := filepath.Join(mounted, layout.StoreFolder), filepath.Join(mounted, "other")
			must(errors.Join(os.MkdirAll(own, 0o755), os.MkdirAll(other, 0o755)))
			for _, location := range []string{stick, partition, own} {
				if err := CheckFormat(t.Context(), location, 2); (err == nil) != updated || !updated && !strings.Contains(err.Error(), "--update --out "+stick) {
					t.Errorf("%s, updated: %v, gives %v", location, updated, err)
				}
				if CheckFormat(t.Context(), location, 3) == nil {
					t.Errorf("%s is said to read format 3", location)
				}
			}
			for _, location := range []string{other, system.path(layout.SystemCore), string(system), "http://localhost/store"} {
				must(CheckFormat(t.Context(), location, 2))
			}
		}()
	}
}
