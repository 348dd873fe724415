package diskimage

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/isr/store"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}

func write(t *testing.T, path string, data []byte) string {
	t.Helper()
	check(t, os.WriteFile(path, data, 0o600))
	return path
}

func partition(t *testing.T, path, table string) {
	t.Helper()
	sfdisk := testenv.Command(t, "sfdisk", write(t, path, make([]byte, 4<<20)))
	sfdisk.Stdin = strings.NewReader(table + "\n")
	check(t, sfdisk.Run())
}

// workshop is a folder, made the current one, with a store and disk.raw.
type workshop struct {
	*testing.T
	store *store.Store
	disk  []byte
}

func newWorkshop(t *testing.T) workshop {
	t.Chdir(t.TempDir())
	s, err := store.Open(t.Context(), "store", store.Options{Create: true, CheapKey: true, Passphrase: func(bool) ([]byte, error) { return []byte("x"), nil }})
	check(t, err)
	t.Cleanup(func() { s.Close() })
	disk := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(disk[:1<<20])
	copy(disk[5<<20+512:], bytes.Repeat([]byte("some text "), 200_000))
	write(t, "disk.raw", disk)
	return workshop{t, s, disk}
}

func (w workshop) convert(to string, args ...string) string {
	testenv.Run(w, "qemu-img", append(append([]string{"convert", "-f", "raw"}, args...), "disk.raw", "./"+to)...)
	return to
}

func (w workshop) wantImport(path string, options OpenOptions, format Format, disk []byte) store.Version {
	w.Helper()
	source, err := Open(w.Context(), path, options)
	check(w.T, err)
	defer source.Close()
	v, err := source.Import(w.Context(), w.store, "p", ImportOptions{})
	check(w.T, err)
	w.export(Export{Image: v.Disk}, "out.img")
	if source.Format != format || !bytes.Equal(read(w.T, "out.img"), disk) {
		w.Fatalf("%s was read as %s, want %s and the same bytes", path, source.Format, format)
	}
	return v
}

func (w workshop) export(e Export, path string) Result {
	w.Helper()
	e.Store = w.store
	result, err := e.To(w.Context(), path)
	check(w.T, err)
	return result
}

func (w workshop) wantRefusal(path, says string) {
	w.Helper()
	source, err := Open(w.Context(), path, OpenOptions{})
	if err == nil {
		defer source.Close()
		_, err = source.Import(w.Context(), w.store, "refused", ImportOptions{})
	}
	if err == nil || !strings.Contains(err.Error(), says) || !strings.Contains(err.Error(), filepath.Base(path)) && source == nil {
		w.Errorf("%s: got %v, want %q", path, err, says)
	}
}

var containers = []struct {
	format Format
	args   string
}{
	{QCOW2, "-O qcow2"},
	{QCOW2, "-O qcow2 -c -o compression_type=zstd"},
	{QCOW2, "-O qcow2 -o compat=0.10,preallocation=metadata"},
	{VMDK, "-O vmdk"},
	{VMDK, "-O vmdk -o subformat=streamOptimized"},
	{VDI, "-O vdi"},
	{VDI, "-O vdi -o static=on"},
	{VHDX, "-O vhdx"},
	{VHD, "-O vpc -o force_size=on"},
	{VHD, "-O vpc -o force_size=on,subformat=fixed"},
}

func TestEveryFormatIsReadWhateverItsName(t *testing.T) {
	w := newWorkshop(t)
	for _, c := range containers {
		name := w.convert("nbd:a, b."+string(c.format), strings.Fields(c.args)...)
		w.wantImport(name, OpenOptions{}, c.format, w.disk)
		for _, other := range []string{"unnamed.img", "misnamed.raw"} {
			check(t, os.Rename(name, other))
			name = other
			w.wantImport(name, OpenOptions{}, c.format, w.disk)
		}
	}
	for _, subformat := range []string{"monolithicFlat", "twoGbMaxExtentSparse"} {
		w.wantImport(w.convert("split.vmdk", "-O", "vmdk", "-o", "subformat="+subformat), OpenOptions{}, VMDK, w.disk)
	}
	w.wantImport(w.convert("misnamed.vmdk", "-O", "qcow2"), OpenOptions{}, QCOW2, w.disk)
	w.wantImport(write(t, "odd.img", w.disk[:70001]), OpenOptions{}, Raw, w.disk[:70001])
}

func TestCutOffImagesAreRefused(t *testing.T) {
	w := newWorkshop(t)
	for _, c := range containers {
		whole := read(t, w.convert("whole", strings.Fields(c.args)...))
		data := len(bytes.TrimRight(whole[:len(whole)-2048], "\x00"))
		for _, length := range []int{100, 530, 170_000, 262_200, data - 70_000, data - 1000} {
			w.wantRefusal(write(t, fmt.Sprintf("%s, first %d.%s", c.args, length, c.format), whole[:length]), "")
		}
		if !strings.Contains(c.args, "fixed") { // without its footer, that is a raw disk
			w.wantRefusal(write(t, c.args+".raw", whole[:data-70_000]), "")
		}
	}
	partition(t, "gpt.img", "label: gpt\n,,L")
	check(t, os.Truncate("gpt.img", 2<<20))
	w.wantRefusal("gpt.img", "cut off")
}

func TestAHeaderThatAGuestWroteIsNotBelieved(t *testing.T) {
	w := newWorkshop(t)
	secret, _ := filepath.Abs(write(t, "secret", bytes.Repeat([]byte("secret! "), 1024)))
	testenv.Run(t, "qemu-img", "create", "-f", "qcow2", "-b", secret, "-F", "raw", "reads-secret", "1M")
	testenv.Run(t, "qemu-img", "create", "-f", "qcow2", "empty", "1M")
	testenv.Run(t, "qemu-img", "create", "-f", "vdi", "empty-vdi", "1M")
	for _, header := range [][]byte{read(t, "reads-secret"), read(t, "empty"), read(t, "empty-vdi"), []byte("QFI\xfb garbage")} {
		disk := bytes.Clone(w.disk)
		copy(disk, header)
		w.wantRefusal(write(t, "guest.img", disk), "--format raw")
		w.wantImport("guest.img", OpenOptions{Format: Raw}, Raw, disk)
		w.wantImport(write(t, "guest.raw", disk), OpenOptions{}, Raw, disk)
	}
	w.wantRefusal("reads-secret", "--follow-backing")
}

func TestBackingFilesAreReadOnlyFromWhereTheUserExpects(t *testing.T) {
	w := newWorkshop(t)
	overlay := func(name, backing, format string) string {
		testenv.Run(t, "qemu-img", "create", "-u", "-f", "qcow2", "-b", backing, "-F", format, name, "8M")
		return name
	}
	overlay("middle.qcow2", "disk.raw", "raw")
	testenv.Run(t, "qemu-io", "-c", "write -P 7 4096 512", overlay("top.qcow2", "middle.qcow2", "qcow2"))
	want := bytes.Clone(w.disk)
	copy(want[4096:], bytes.Repeat([]byte{7}, 512))
	w.wantImport("top.qcow2", OpenOptions{}, QCOW2, want)

	check(t, os.Mkdir("download", 0o755))
	w.wantRefusal(overlay("download/a.qcow2", "../disk.raw", "raw"), "--follow-backing")
	w.wantImport("download/a.qcow2", OpenOptions{FollowBacking: true}, QCOW2, w.disk)
	check(t, os.Symlink("../disk.raw", "download/link"))
	w.wantRefusal(overlay("download/b.qcow2", "link", "raw"), "--follow-backing")
	w.wantRefusal(overlay("orphan.qcow2", "gone.raw", "raw"), "missing")
	w.wantRefusal(overlay("protocol.qcow2", "null-co://", "raw"), "not a file")
}

func TestWhatIsNoDiskIsRefused(t *testing.T) {
	w := newWorkshop(t)
	testenv.Run(t, "tar", "-cf", "vm.ova", write(t, "vm.ovf", []byte(`<?xml version="1.0"?><Envelope/>`)))
	for path, says := range map[string]string{
		"vm.ova": "without a disk image",
		"vm.ovf": "the disk file that it names",
		write(t, "lz4.raw", []byte("\x04\x22\x4d\x18")): "lz4 -dc",
		write(t, "headless.img.gz", w.disk):             "no such header",
		w.convert("disk.qed", "-O", "qed"):              "convert",
		write(t, "empty.img", nil):                      "empty",
		write(t, "headless.qcow2", w.disk):              "--format raw",
		write(t, "headless.vmdk", w.disk):               "vmdk",
		"missing.img":                                   "does not exist",
		"store":                                         "not a disk image",
	} {
		w.wantRefusal(path, says)
	}
}

func TestExportsAreWhatQEMUReads(t *testing.T) {
	w := newWorkshop(t)
	old := w.wantImport("disk.raw", OpenOptions{}, Raw, w.disk).Disk
	changed := bytes.Clone(w.disk)
	clear(changed[:65536])
	copy(changed[3<<20+100:], "new")
	image := w.wantImport(write(t, "changed.raw", changed), OpenOptions{}, Raw, changed).Disk
	for _, format := range []Format{Raw, QCOW2, VMDK, VDI, VHDX, VHD} {
		path := "out." + string(format)
		w.export(Export{Image: old}, path)
		testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", format.driver(), "disk.raw", path)
		if result := w.export(Export{Image: image, Differential: true}, path); result.Written != 65536+4096 {
			t.Errorf("%s: the differential export wrote %d bytes", format, result.Written)
		}
		testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", format.driver(), "changed.raw", path)
	}
	for _, size := range []int{1000, 9 << 20} {
		w.export(Export{Image: image, Differential: true}, write(t, "other.img", bytes.Repeat([]byte{1}, size)))
		if !bytes.Equal(read(t, "other.img"), changed) {
			t.Errorf("a differential export over %d bytes differs", size)
		}
	}
}

func TestADeviceLosesItsOldContentAndNoMore(t *testing.T) {
	w := newWorkshop(t)
	image := w.wantImport("disk.raw", OpenOptions{}, Raw, w.disk).Disk
	for _, differential := range []bool{false, true} {
		want := bytes.Repeat([]byte{1}, 9<<20)
		device := strings.TrimSpace(testenv.Run(t, "losetup", "--find", "--show", write(t, "drive", want)))
		_, err := Export{Store: w.store, Image: image, Differential: differential}.To(t.Context(), device)
		_, tooLarge := Export{Store: w.store, Image: store.Image{Size: 10 << 20}, Differential: differential}.To(t.Context(), device)
		testenv.Run(t, "losetup", "--detach", device)
		if copy(want, w.disk); err != nil || tooLarge == nil || !bytes.Equal(read(t, "drive"), want) {
			t.Errorf("differential %v: %v, %v, or the device differs", differential, err, tooLarge)
		}
	}
}

func TestFirmwareIsWhatBootsTheImage(t *testing.T) {
	t.Chdir(t.TempDir())
	grub := read(t, "/usr/lib/grub/i386-pc/boot.img")[:440]
	for _, c := range []struct {
		table       string
		code        []byte
		usual, want store.Firmware
	}{
		{"label: gpt\n,,U", nil, "", store.UEFI},
		{"label: gpt\n,,U", []byte("\x33\xc0\x8e\xd0 Invalid partition table"), store.BIOS, store.UEFI},
		{"label: dos\n,,ef", nil, "", store.UEFI},
		{"label: gpt\n,,U", grub, "", store.BIOS},
		{"label: gpt\n,,U", grub, store.UEFI, store.UEFI},
		{"label: gpt\n,,L", grub, store.UEFI, store.BIOS},
		{"label: dos\n,,L,*", nil, store.UEFI, store.BIOS},
	} {
		partition(t, "disk", c.table)
		disk := read(t, "disk")
		copy(disk, c.code)
		if got := firmware(bytes.NewReader(disk), c.usual); got != c.want {
			t.Errorf("%q with %d bytes of boot code, usually %q: got %s", c.table, len(c.code), c.usual, got)
		}
	}
}

func TestLargeAndSmallRunsAndARaggedEndAreExportedWhole(t *testing.T) {
	w := newWorkshop(t)
	disk := make([]byte, 12<<20+1001)
	random := rand.NewChaCha8([32]byte{1})
	for _, run := range [][2]int{{0, 5 << 20}, {6 << 20, 100}, {7 << 20, 200 << 10}, {10 << 20, 2<<20 + 1001}} {
		_, _ = random.Read(disk[run[0]:][:run[1]])
	}
	w.wantImport(write(t, "ragged.raw", disk), OpenOptions{}, Raw, disk)
}
