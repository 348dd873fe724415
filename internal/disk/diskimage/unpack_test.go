package diskimage

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/store"
)

// packers write an archive of the file $1 to standard output.
var packers = map[string]string{
	"gz":  `gzip -1 <"$1"`,
	"xz":  `xz -0 --x86 --lzma2=preset=0 --block-size=3MiB <"$1"`,
	"zst": `zstd --long=30 <"$1"`,
	"bz2": `bzip2 -1 <"$1"`,
	"zip": `zip -q -1 - "$1" notes.txt | cat`,
	"tar": `tar --sparse -b 1 -c notes.txt "$1"`,
	"tgz": `tar -cz "$1" notes.txt`,
}

func (w workshop) pack(file, kind, name string) string {
	write(w.T, "notes.txt", []byte("Read me."))
	return write(w.T, name, []byte(testenv.Run(w, "sh", "-c", packers[kind], "sh", file)))
}

func TestPackedImagesAreUnpackedWhateverTheirName(t *testing.T) {
	w := newWorkshop(t)
	// A raw disk needs no temporary file. It is long enough to outrun what is kept of its ends.
	t.Setenv("TMPDIR", "missing")
	disk := make([]byte, 21<<20+512)
	for offset := 0; offset < len(disk); offset += 3 << 20 {
		copy(disk[offset:], w.disk[offset>>10:][:5000])
	}
	write(t, "long.img", disk)
	for kind := range packers {
		w.wantImport(w.pack("long.img", kind, "packed.raw"), OpenOptions{}, Raw, disk)
	}
	w.pack(w.convert("d.qcow2", "-O", "qcow2"), "gz", "d.qcow2.gz")
	w.wantRefusal("d.qcow2.gz", "set TMPDIR")

	check(t, os.Mkdir("missing", 0o700))
	w.wantImport("d.qcow2.gz", OpenOptions{Format: QCOW2}, QCOW2, w.disk)
	w.wantImport(w.pack(w.pack("d.qcow2", "zip", "d.zip"), "zst", "nested"), OpenOptions{}, QCOW2, w.disk)
	w.wantImport(w.pack("disk.raw", "gz", "d.img.gz"), OpenOptions{Format: Raw}, Raw, w.disk)
	w.wantImport("d.img.gz", OpenOptions{RandomAccess: true}, Raw, w.disk)
	w.wantImport(write(t, "as-is", read(t, "d.img.gz")), OpenOptions{Format: Raw}, Raw, read(t, "d.img.gz"))

	source, err := Open(t.Context(), "d.qcow2.gz", OpenOptions{})
	check(t, err)
	defer source.Close()
	if left, _ := os.ReadDir("missing"); len(left) > 0 {
		t.Errorf("a kill would leave %v", left)
	}
}

// unpacked returns all that the packings of a file give.
func unpacked(ctx context.Context, path string) ([]byte, error) {
	source, err := Open(ctx, path, OpenOptions{})
	if err != nil {
		return nil, err
	}
	defer source.Close()
	if source.stream == nil {
		return nil, nil
	}
	return io.ReadAll(source.stream)
}

func TestADamagedArchiveAddsNoVersion(t *testing.T) {
	w := newWorkshop(t)
	disk := append(w.disk[:100:100], make([]byte, 8092)...)
	write(t, "small.img", disk)
	for kind := range packers {
		whole := read(t, w.pack("small.img", kind, "whole"))
		// The start has the headers and the end the checksums, so every cut there is tried.
		for length := 1; length < len(whole); length++ {
			if length > 16 && length < len(whole)-24 && length%1024 != 0 && length%997 != 0 {
				continue
			}
			if _, err := unpacked(t.Context(), write(t, "cut."+kind, whole[:length])); err == nil {
				t.Errorf("%s: the first %d of %d bytes were taken", kind, length, len(whole))
			}
		}
		if kind != "tar" { // which has no checksum of its content
			large := read(t, w.pack(write(t, "large.img", w.disk[:256<<10]), kind, "whole"))
			large[200_000] ^= 1
			w.wantRefusal(write(t, kind+".raw", large), "damaged or cut off")
		}
	}
	if _, err := w.store.Log(t.Context(), "refused"); !errors.Is(err, store.ErrNotFound) {
		t.Errorf("looking for the parcel gave %v", err)
	}
}

func TestAnOVAGivesItsOneDisk(t *testing.T) {
	w := newWorkshop(t)
	vmdk := w.convert("vm-disk1.vmdk", "-O", "vmdk", "-o", "subformat=streamOptimized")
	ova := func(disks string, sum [32]byte, members ...string) string {
		write(t, "vm.ovf", fmt.Appendf(nil, `<?xml version="1.0"?>
<Envelope xmlns="http://schemas.dmtf.org/ovf/envelope/1" xmlns:ovf="http://schemas.dmtf.org/ovf/envelope/1">
<References><File ovf:id="a" ovf:href="vm-disk1.vmdk"/><File ovf:id="b" ovf:href="vm-disk2.vmdk"/></References>
<DiskSection>%s</DiskSection></Envelope>`, disks))
		write(t, "vm.mf", fmt.Appendf(nil, "SHA256 (%s) = %x\r\n", vmdk, sum))
		testenv.Run(t, "tar", append([]string{"--format=ustar", "-b", "1", "-cf", "vm.ova", "vm.ovf"}, members...)...)
		return "vm.ova"
	}
	const one = `<Disk ovf:fileRef="a"/>`
	sum := sha256.Sum256(read(t, vmdk))
	w.wantImport(ova(one, sum, "vm.mf", vmdk, write(t, "tools.iso", w.disk[:1<<20])), OpenOptions{}, VMDK, w.disk)
	whole := read(t, ova(one, sum, vmdk, "vm.mf"))
	w.wantImport(write(t, "unended.ova", whole[:len(whole)-1024]), OpenOptions{}, VMDK, w.disk)
	w.wantRefusal(ova(one, [32]byte{}, vmdk, "vm.mf"), "manifest")
	w.wantRefusal(ova(one, [32]byte{}, "vm.mf", vmdk), "manifest")
	w.wantRefusal(ova(one+`<Disk ovf:fileRef="b"/>`, sum, vmdk), `"vm-disk1.vmdk" "vm-disk2.vmdk"`)
	w.wantRefusal(ova(one, sum, vmdk, "disk.raw"), "several disks")
	w.wantRefusal(ova(`<Disk ovf:fileRef="a" ovf:parentRef="base"/>`, sum, vmdk), "changes to a parent")

	testenv.Run(t, "zip", "-1", "two.zip", vmdk, "disk.raw")
	w.wantRefusal("two.zip", "several disks")
	testenv.Run(t, "zip", "-1", "-P", "secret", "locked.zip", vmdk)
	w.wantRefusal("locked.zip", "is encrypted")
}

func TestAnInterruptEndsTheWaitForAPipe(t *testing.T) {
	w := newWorkshop(t)
	check(t, unix.Mkfifo("pipe", 0o600))
	pipe, err := os.OpenFile("pipe", os.O_RDWR, 0)
	check(t, err)
	defer pipe.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	go func() {
		_, _ = io.Copy(pipe, bytes.NewReader(w.disk))
		interrupt()
	}()
	source, err := Open(ctx, "pipe", OpenOptions{})
	check(t, err)
	defer source.Close()
	if _, err := source.Import(ctx, w.store, "p", ImportOptions{}); err == nil || !strings.Contains(err.Error(), "canceled") {
		t.Errorf("the import gave %v", err)
	}
}
