package debian

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestModulesComeAfterWhatTheyNeed(t *testing.T) {
	kernel, err := Kernel(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	paths, err := kernel.Modules("dm-crypt", "dm_mod", "8250")
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, path := range append(paths, kernel.Image) {
		if _, err := os.Stat(path); err != nil {
			t.Error(err)
		}
	}
	for _, path := range paths {
		names = append(names, moduleName(path))
	}
	if want := []string{"dm_mod", "dm_crypt"}; !slices.Equal(names, want) {
		t.Errorf("modules are %v, want %v", names, want)
	}
	if _, err := kernel.Modules("floppy-toaster"); err == nil || !strings.Contains(err.Error(), "floppy-toaster") {
		t.Errorf("an unknown module gave %v", err)
	}
}

func TestOnceKeepsNothingOfAFailure(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "entry")
	fills := 0
	fill := func(result error) error {
		return Once(dir, func(dir string) error {
			fills++
			return errors.Join(os.Mkdir(filepath.Join(dir, "part"), 0o755), result)
		})
	}
	if err := fill(os.ErrDeadlineExceeded); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("the failure became %v", err)
	}
	if err := errors.Join(fill(nil), fill(nil)); err != nil || fills != 2 {
		t.Errorf("%d fills, %v; want the failed one and one more", fills, err)
	}
}
