package image

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/u-root/u-root/pkg/cpio"

	"github.com/transpart/transpart/internal/stick/layout"
)

// ipxeScript tells the kernel what mksystem's kernel.cfg does, which gives the
// reasons. Its names are relative, so that it works by TFTP and by HTTP. Under a
// BIOS, vga= asks for 1024x768 in 16 bits, the deepest standard mode that X can use.
const ipxeScript = `#!ipxe
set options noresume nohibernate raid=noautodetect erst_disable
set options ${options} printk.devkmsg=on cryptomgr.notests consoleblank=0 vt.global_cursor_default=0
set console quiet loglevel=0
iseq ${manufacturer} QEMU && set console ` + layout.SerialParameter + ` console=ttyS1,115200 loglevel=7 no_timer_check panic=1 ||
iseq ${platform} efi && set firmware initrd=initramfs || set firmware vga=791
kernel ` + layout.KernelFile + ` ${options} ${console} ${firmware}
initrd ` + layout.InitramfsFile + `
boot
`

// Kiosk is what a PC that boots from the network is told.
type Kiosk struct {
	// Settings is the content of transpart.toml.
	Settings []byte
	// Authority, if set, has the certificates in PEM that may sign the server's.
	Authority []byte
}

// WriteNetboot fills the root folder of a TFTP or HTTP server, and leaves other
// files there alone. PCs may go on booting from it meanwhile.
func (s System) WriteNetboot(dir string, kiosk Kiosk) error {
	if err := s.checkSelf(); err != nil {
		return err
	}
	copied := func(folder, name string) netbootFile {
		return netbootFile{name, func(into io.Writer) error { return copyFile(into, filepath.Join(s.path(folder), name)) }}
	}
	files := []netbootFile{
		{layout.InitramfsFile, func(into io.Writer) error { return s.writeWholeInitramfs(into, kiosk) }},
		copied(layout.SystemBoot, layout.KernelFile),
		{layout.IPXEScript, func(into io.Writer) error {
			_, err := io.WriteString(into, ipxeScript)
			return err
		}},
	}
	err := fs.WalkDir(os.DirFS(s.path(layout.SystemNetboot)), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files = append(files, copied(layout.SystemNetboot, name))
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("the system in %s has no loaders for the network, so build or install it again: %w", s, err)
	}
	if err := checkNetbootFolder(dir, files); err != nil {
		return err
	}
	for _, file := range files {
		if err := file.publish(dir); err != nil {
			return fmt.Errorf("%s cannot be written: %w", dir, err)
		}
	}
	return nil
}

type netbootFile struct {
	name  string
	write func(io.Writer) error
}

// checkNetbootFolder keeps the loaders and the menu of another system from being replaced.
func checkNetbootFolder(dir string, files []netbootFile) error {
	if _, err := os.Stat(filepath.Join(dir, layout.InitramfsFile)); err == nil {
		return nil
	}
	for _, file := range files {
		if _, err := os.Lstat(filepath.Join(dir, file.name)); err == nil {
			return fmt.Errorf("%s has another system's %s: choose a new or empty folder", dir, file.name)
		}
	}
	return nil
}

// publish gives the file its name once it is whole.
func (f netbootFile) publish(dir string) error {
	target := filepath.Join(dir, f.name)
	if err := os.MkdirAll(filepath.Dir(target), 0o755); err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(target), ".netboot")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	// A TFTP server reads as a user of its own.
	if err := errors.Join(f.write(file), file.Chmod(0o644), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), target)
}

// writeWholeInitramfs appends what a stick has on its boot partition. One file
// suits every loader, and the kernel unpacks one archive after another.
func (s System) writeWholeInitramfs(into io.Writer, kiosk Kiosk) error {
	boot := os.DirFS(s.path(layout.SystemBoot))
	initramfs, errInitramfs := fs.ReadFile(boot, layout.InitramfsFile)
	root, errRoot := fs.ReadFile(boot, layout.RootFile)
	if err := errors.Join(errInitramfs, errRoot); err != nil {
		return err
	}
	const alignment = 4 // of an archive that is not compressed
	if _, err := into.Write(append(initramfs, make([]byte, -len(initramfs)&(alignment-1))...)); err != nil {
		return err
	}
	inside := func(name string) string { return path.Join(layout.NetbootFolder, name) }
	records := []cpio.Record{
		cpio.Directory(layout.NetbootFolder, 0o700),
		cpio.Directory(inside(path.Dir(layout.RootFile)), 0o700),
		cpio.StaticFile(inside(layout.RootFile), string(root), 0o600),
		cpio.StaticFile(inside(layout.SettingsFile), string(kiosk.Settings), 0o600),
	}
	if kiosk.Authority != nil {
		records = append(records, cpio.StaticFile(inside(layout.AuthorityFile), string(kiosk.Authority), 0o600))
	}
	archive := cpio.Newc.Writer(into)
	return errors.Join(cpio.WriteRecords(archive, records), cpio.WriteTrailer(archive))
}
