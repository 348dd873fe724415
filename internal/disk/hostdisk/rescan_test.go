package hostdisk

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestAHeldHostIsScannedAgainWithAKey(t *testing.T) {
	folder := t.TempDir()
	path, key := filepath.Join(folder, "disk"), filepath.Join(folder, "key")
	must(t, os.WriteFile(path, make([]byte, 12<<20), 0o600))
	must(t, os.WriteFile(key, []byte("secret"), 0o600))
	testenv.Run(t, "mkswap", "-q", path, "8192")
	testenv.Run(t, "cryptsetup", "reencrypt", "-q", "--encrypt", "--force-offline-reencrypt", "--disable-locks", "--reduce-device-size=4M",
		"--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000", "--key-file", key, path)
	host, err := Open([]string{path}, true)
	must(t, err)
	defer host.Close()
	options := freeblocks.Options{Keys: new(freeblocks.Keys)}
	locked, err := host.Scan(t.Context(), options)
	must(t, err)
	options.Keys.Add([]byte("secret"))
	open, err := host.Scan(t.Context(), options)
	must(t, err)
	if !locked.Volumes[0].Locked || locked.TotalBytes != 0 || open.TotalBytes != 8<<20-4096 {
		t.Fatalf("%+v became %+v", locked, open)
	}
	_, handover := host.Handover(open.Extents)
	must(t, handover(func() error { return nil }))
}
