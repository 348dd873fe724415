package store

import (
	"context"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/transpart/transpart/isr/internal/backend"
)

type badSector struct{ backend.Backend }

func (b badSector) Read(ctx context.Context, name string) ([]byte, error) {
	if name == backend.Keys {
		return nil, syscall.EIO
	}
	return b.Backend.Read(ctx, name)
}

func TestABadSectorUnderOneKeyFileIsNoPulledStick(t *testing.T) {
	dir, data := t.TempDir(), noise(1, chunkSize)
	save(t, open(t, dir), "p", nil)
	options := testOptions("secret")
	options.Via = func(inner backend.Backend) backend.Backend { return badSector{inner} }
	options.Unavailable = func(_ context.Context, cause error) error {
		t.Errorf("the stick was asked for: %v", cause)
		return cause
	}
	save(t, openWith(t, dir, options), "p", data)
	wantDisk(t, open(t, dir), "p", data)
}

func TestAKeyFileFromBeforeARekeyIsNamedAndMended(t *testing.T) {
	for _, name := range []string{backend.Keys, backend.Keys + backend.CopySuffix} {
		dir, ctx := t.TempDir(), t.Context()
		s := open(t, dir)
		save(t, s, "p", noise(1, chunkSize))
		old, err := os.ReadFile(filepath.Join(dir, name))
		check(t, err)
		check(t, s.ChangePassphrase(ctx, []byte("new")))
		putFiles(t, dir, old, name)
		before, after, err := openWith(t, dir, testOptions("new")).Repair(ctx, nil)
		if err != nil || len(before.Faults) != 1 || before.Faults[0].Object != name || !after.OK() {
			t.Errorf("an old %s: %+v, then %+v, %v", name, before, after, err)
		}
	}
}

func TestTheRecoveryKeyDoesNotReplaceItself(t *testing.T) {
	dir := t.TempDir()
	key, err := open(t, dir).NewRecoveryKey(t.Context())
	check(t, err)
	_, err = openWith(t, dir, testOptions(key)).NewRecoveryKey(t.Context())
	wantError(t, err, nil, "passwd")
	openWith(t, dir, testOptions(key))
}
