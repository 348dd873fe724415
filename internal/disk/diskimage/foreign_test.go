package diskimage

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// editFooters changes each footer of a VHD, and mends its checksum.
func editFooters(t *testing.T, path string, edit func(footer []byte)) string {
	image := read(t, path)
	for _, footer := range [][]byte{image[:512], image[len(image)-512:]} {
		if bytes.HasPrefix(footer, []byte("conectix")) {
			edit(footer)
			clear(footer[64:68])
			var sum uint32
			for _, b := range footer {
				sum += uint32(b)
			}
			binary.BigEndian.PutUint32(footer[64:], ^sum)
		}
	}
	return write(t, path, image)
}

func patch(t *testing.T, path string, offset int, data string) string {
	image := read(t, path)
	copy(image[offset:], data)
	return write(t, path, image)
}

// reword changes a VMDK's descriptor. One inside a sparse file keeps its room.
func reword(t *testing.T, path, old, replacement string) string {
	image := read(t, path)
	text := image
	if bytes.HasPrefix(image, []byte("KDMV")) {
		text = image[512 : 21*512]
	}
	if !bytes.Contains(text, []byte(old)) {
		t.Fatalf("%s does not say %q", path, old)
	}
	changed := bytes.Replace(text, []byte(old), []byte(replacement), 1)
	if len(text) == len(image) {
		return write(t, path, changed)
	}
	copy(text, changed)
	return write(t, path, image)
}

func (w workshop) overlay(name, format, backing, backingFormat string) string {
	testenv.Run(w, "qemu-img", "create", "-f", format, "-b", backing, "-F", backingFormat, name)
	return name
}

func TestAnImageWithoutItsParentIsRefused(t *testing.T) {
	w := newWorkshop(t)
	vhd := editFooters(t, w.convert("child.vhd", "-O", "vpc"), func(footer []byte) { footer[63] = 4 })
	patch(t, vhd, 512+64, "\x00b\x00a\x00s\x00e")
	testenv.Run(t, "gzip", "--keep", vhd)
	w.wantRefusal(vhd, `its parent "base"`)
	if info := testenv.Run(t, "vhdiinfo", vhd); !strings.Contains(info, "Differential") {
		t.Errorf("the fixture is not a differencing disk:\n%s", info)
	}
	const metadataItems = 3<<20 + 64<<10 // where qemu-img puts them
	w.convert("base.vmdk", "-O", "vmdk")
	for _, path := range []string{
		"child.vhd.gz",
		write(t, "child.raw", read(t, vhd)),
		w.overlay("over.qcow2", "qcow2", vhd, "vpc"),
		patch(t, w.convert("child.vhdx", "-O", "vhdx"), metadataItems+4, "\x02"),
		patch(t, w.convert("typed.vdi", "-O", "vdi"), 0x4c, "\x04"),
		patch(t, w.convert("linked.vdi", "-O", "vdi"), 0x1a8, "a parent"),
		reword(t, w.convert("cid.vmdk", "-O", "vmdk"), "parentCID=ffffffff", "parentCID=0000abcd"),
		reword(t, w.convert("vbox.vmdk", "-O", "vmdk"), "#DDB\n", "#DDB\nddb.uuid.parent=\"0ac1e6f0-0000-4000-8000-000000000010\"\n"),
		reword(t, w.overlay("spaced.vmdk", "vmdk", "base.vmdk", "vmdk"), "Hint=", "Hint = "),
	} {
		w.wantRefusal(path, "only the changes to its parent")
	}
	if _, err := (Export{Store: w.store, Differential: true}).To(t.Context(), vhd); err == nil || !strings.Contains(err.Error(), "its parent") {
		t.Errorf("a differential export to a differencing disk gave %v", err)
	}

	w.wantImport(w.overlay("child.vmdk", "vmdk", "base.vmdk", "vmdk"), OpenOptions{}, VMDK, w.disk)
	testenv.Run(t, "zstd", "child.vmdk")
	w.wantRefusal("child.vmdk.zst", `needs the file "base.vmdk"`)
	w.wantRefusal(reword(t, w.overlay("windows.vmdk", "vmdk", "base.vmdk", "vmdk"), `"base`, `"C:\VMs\base`), "a path on Windows")
	testenv.Run(t, "qemu-io", "-c", "write 0 512", "base.vmdk")
	w.wantRefusal("child.vmdk", "another state of base.vmdk")
}

func TestAVHDHasTheSizeThatItsMakerMeant(t *testing.T) {
	w := newWorkshop(t)
	const geometry = 120 * 4 * 17 * 512
	partition(t, "disk.raw", "label: gpt\n,,L")
	gpt := read(t, "disk.raw")
	made := func(name, creator, subformat string) string {
		return editFooters(t, w.convert(name, "-O", "vpc", "-o", "force_size=on,subformat="+subformat), func(footer []byte) {
			copy(footer[28:], creator)
			copy(footer[56:], []byte{0, 120, 4, 17})
		})
	}
	for _, subformat := range []string{"dynamic", "fixed"} {
		for _, creator := range []string{"vpc ", "wa\x00\x00", "vbox"} {
			w.wantImport(made("gpt.vhd", creator, subformat), OpenOptions{}, VHD, gpt)
		}
		testenv.Run(t, "gzip", "--keep", "--force", "gpt.vhd")
		image := w.wantImport("gpt.vhd.gz", OpenOptions{}, VHD, gpt).Disk
		if written := w.export(Export{Image: image, Differential: true}, "gpt.vhd").Written; written != 0 {
			t.Errorf("%s: %d bytes differ from the image's own import", subformat, written)
		}
	}
	testenv.Run(t, "qemu-img", "create", "-f", "qcow2", "-b", made("base.vhd", "vbox", "dynamic"), "-F", "vpc", "over.qcow2", "4M")
	w.wantImport("over.qcow2", OpenOptions{}, QCOW2, gpt)

	plain := make([]byte, 4<<20)
	copy(plain, "no table")
	write(t, "disk.raw", plain)
	w.wantImport(made("plain.vhd", "vbox", "dynamic"), OpenOptions{}, VHD, plain)
	image := w.wantImport(made("plain.vhd", "vpc ", "dynamic"), OpenOptions{}, VHD, plain[:geometry]).Disk
	w.export(Export{Image: image, Differential: true}, "plain.vhd")
}

func (w workshop) wantWarning(path string, options OpenOptions, says string) {
	w.Helper()
	source, err := Open(w.Context(), path, options)
	check(w.T, err)
	defer source.Close()
	_, err = source.Import(w.Context(), w.store, "p", ImportOptions{})
	check(w.T, err)
	if got := strings.Join(source.Warnings, " "); !strings.Contains(got, says) || says == "" && got != "" {
		w.Errorf("%s: the warnings are %q, want %q", path, got, says)
	}
}

func TestThePartitionTableIsHeldAgainstEveryFormat(t *testing.T) {
	w := newWorkshop(t)
	every := func() []string {
		testenv.Run(t, "gzip", "--keep", "--force", "disk.raw")
		paths := []string{"disk.raw", "disk.raw.gz", w.convert("d.vhd", "-O", "vpc", "-o", "force_size=on")}
		for _, format := range []string{"qcow2", "vmdk", "vdi", "vhdx"} {
			paths = append(paths, w.convert("d."+format, "-O", format))
		}
		return paths
	}
	partition(t, "disk.raw", "label: gpt\n2048,4096,L")
	w.wantWarning("disk.raw", OpenOptions{}, "")
	check(t, os.Truncate("disk.raw", 3<<20))
	for _, path := range every() {
		w.wantWarning(path, OpenOptions{}, "lost its backup GPT")
	}
	check(t, os.Truncate("disk.raw", 3<<20-512))
	for _, path := range every() {
		w.wantRefusal(path, "its partitions need 3145728")
	}
	w.wantWarning("d.qcow2", OpenOptions{Format: QCOW2}, "cut off")
}

func TestLargeSectorsAreNamed(t *testing.T) {
	w := newWorkshop(t)
	for _, label := range []string{"g\nn\n", "o\nn\np\n"} {
		write(t, "disk.raw", make([]byte, 8<<20))
		testenv.Run(t, "sh", "-c", `printf '%s1\n256\n\nw\n' "$1" | "$0" --sector-size 4096 disk.raw`, testenv.Tool(t, "fdisk"), label)
		testenv.Run(t, "mke2fs", "-q", "-E", "offset=1048576", "disk.raw", "4M")
		testenv.Run(t, "gzip", "--keep", "--force", "disk.raw")
		for _, path := range []string{"disk.raw", "disk.raw.gz", w.convert("d.qcow2", "-O", "qcow2")} {
			w.wantWarning(path, OpenOptions{}, "4096-byte sectors")
		}
	}
	const logicalSectorSize = 3<<20 + 64<<10 + 32 // where qemu-img puts it
	w.wantRefusal(patch(t, w.convert("d.vhdx", "-O", "vhdx"), logicalSectorSize, "\x00\x10"), "4096-byte sectors")
}

func TestWhatIsWrongWithAVMDKIsNamed(t *testing.T) {
	w := newWorkshop(t)
	testenv.Run(t, "qemu-img", "create", "-f", "vmdk", "-o", "subformat=twoGbMaxExtentSparse", "sparse.vmdk", "3G")
	testenv.Run(t, "qemu-img", "create", "-f", "vmdk", "-o", "subformat=twoGbMaxExtentFlat", "flat.vmdk", "3G")
	w.wantRefusal("sparse-s002.vmdk", "their descriptor, sparse.vmdk")
	w.wantRefusal("flat-f001.vmdk", "their descriptor, flat.vmdk")
	check(t, os.Truncate("flat-f002.vmdk", 1<<20))
	w.wantRefusal("flat.vmdk", "flat-f002.vmdk is cut off")
	check(t, os.Remove("sparse-s002.vmdk"))
	w.wantRefusal("sparse.vmdk", "sparse-s002.vmdk, which is missing")
	check(t, os.Remove("sparse.vmdk"))
	w.wantRefusal("sparse-s001.vmdk", "one piece of a split VMDK")

	flat := func(name string) string { return w.convert(name, "-O", "vmdk", "-o", "subformat=monolithicFlat") }
	w.wantRefusal(reword(t, flat("zero.vmdk"), "RW ", "RW 2048 ZERO\nRW "), "RW ZERO")
	w.wantRefusal(reword(t, flat("locked.vmdk"), "RW ", "RDONLY "), "RDONLY FLAT")
	w.wantImport(reword(t, flat("bare.vmdk"), "# Disk DescriptorFile\n", ""), OpenOptions{}, VMDK, w.disk)

	legacy := reword(t, reword(t, flat("Büro.vmdk"), "ü", "\xfc"), "version=1\n", "version=1\nencoding=\"windows-1252\"\n")
	remedy := fmt.Sprintf("iconv -f windows-1252 -t utf-8 %q > converted.vmdk", legacy)
	w.wantRefusal(legacy, remedy)
	testenv.Run(t, "sh", "-c", remedy)
	w.wantImport("converted.vmdk", OpenOptions{}, VMDK, w.disk)
}

func TestAnExportedVMDKNamesItself(t *testing.T) {
	w := newWorkshop(t)
	image := w.wantImport("disk.raw", OpenOptions{}, Raw, w.disk).Disk
	const name = "my $1 disk.vmdk"
	for _, differential := range []bool{false, true} {
		w.export(Export{Image: image, Differential: differential}, name)
		if info := testenv.Run(t, "vmdkinfo", name); !strings.Contains(info, "\t"+name+"\n") {
			t.Errorf("vmdkinfo says:\n%s", info)
		}
		testenv.Run(t, "qemu-img", "compare", "disk.raw", name)
		reword(t, name, `"`+name, `"8`)
	}
}
