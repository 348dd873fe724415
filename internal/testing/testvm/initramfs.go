package testvm

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/u-root/u-root/pkg/cpio"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/tools/debian"
)

//go:embed init
var initScript string

// writeInitramfs packs busybox, the init script and the modules. The folders
// of programs and libraries are links into /usr, as they are on Debian.
func writeInitramfs(t testing.TB, kernel debian.Linux, modules []string, path string) {
	t.Helper()
	records := []cpio.Record{cpio.StaticFile("init", initScript, 0o755)}
	for _, dir := range []string{"busybox", "dev", "etc", "mnt", "modules", "proc", "run", "share", "sys", "tmp", "usr"} {
		records = append(records, cpio.Directory(dir, 0o755))
	}
	for _, dir := range []string{"bin", "sbin", "lib", "lib64"} {
		records = append(records, cpio.Symlink(dir, "usr/"+dir))
	}
	records = append(records, cpio.StaticFile("busybox/busybox", string(busybox(t)), 0o755))
	files, err := kernel.Modules(modules...)
	if err != nil {
		t.Fatal(err)
	}
	for i, file := range files {
		// Unpacking is many times slower under emulation.
		content := testenv.Run(t, "xz", "--decompress", "--force", "--stdout", file)
		records = append(records, cpio.StaticFile(fmt.Sprintf("modules/%03d.ko", i), content, 0o644))
	}
	var archive bytes.Buffer
	writer := cpio.Newc.Writer(&archive)
	err = errors.Join(cpio.WriteRecords(writer, records), cpio.WriteTrailer(writer), os.WriteFile(path, archive.Bytes(), 0o600))
	if err != nil {
		t.Fatal(err)
	}
}

func busybox(t testing.TB) []byte {
	t.Helper()
	files, err := debian.Unpack(t.Context(), "busybox-static")
	if err != nil {
		t.Fatal(err)
	}
	program, err := os.ReadFile(filepath.Join(files, "bin", "busybox"))
	if errors.Is(err, os.ErrNotExist) {
		program, err = os.ReadFile(filepath.Join(files, "usr", "bin", "busybox"))
	}
	if err != nil {
		t.Fatal(err)
	}
	return program
}
