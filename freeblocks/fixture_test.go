package freeblocks

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testenv"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30
)

var le = binary.LittleEndian

// everything lends every free block, which is the hardest test of a scanner.
var everything = Options{MinExtent: Alignment, MaxExtents: NoLimit}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// image is the path of an image file.
type image string

func blank(t testing.TB, size int64) image {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk.img")
	must(t, os.WriteFile(path, nil, 0o600))
	must(t, os.Truncate(path, size))
	return image(path)
}

// format makes an image with a command line, to which it adds the path.
func format(t testing.TB, size int64, command string) image {
	t.Helper()
	i := blank(t, size)
	i.run(t, command)
	return i
}

// run runs a command line, then more arguments, then the image's path.
func (i image) run(t testing.TB, command string, more ...string) string {
	t.Helper()
	words := slices.Concat(strings.Fields(command), more, []string{string(i)})
	return testenv.Run(t, words[0], words[1:]...)
}

// feed is run with text on the standard input.
func (i image) feed(t testing.TB, command, input string) {
	t.Helper()
	words := append(strings.Fields(command), string(i))
	cmd := testenv.Command(t, words[0], words[1:]...)
	cmd.Stdin = strings.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
}

func (i image) open(t testing.TB) *os.File {
	t.Helper()
	file, err := os.OpenFile(string(i), os.O_RDWR, 0)
	must(t, err)
	return file
}

func (i image) size(t testing.TB) int64 {
	t.Helper()
	info, err := os.Stat(string(i))
	must(t, err)
	return info.Size()
}

func (i image) read(t testing.TB, offset int64, length int) []byte {
	t.Helper()
	file, data := i.open(t), make([]byte, length)
	defer file.Close()
	_, err := file.ReadAt(data, offset)
	must(t, err)
	return data
}

// write counts a negative offset from the end.
func (i image) write(t testing.TB, offset int64, data []byte) {
	t.Helper()
	if offset < 0 {
		offset += i.size(t)
	}
	file := i.open(t)
	defer file.Close()
	_, err := file.WriteAt(data, offset)
	must(t, err)
}

func (i image) flip(t testing.TB, offset int64, bits byte) {
	t.Helper()
	i.write(t, offset, []byte{i.read(t, offset, 1)[0] ^ bits})
}

// find returns the offset of the first copy of some bytes.
func (i image) find(t testing.TB, text string) int64 {
	t.Helper()
	offset := bytes.Index(i.read(t, 0, int(min(i.size(t), 64*mib))), []byte(text))
	if offset < 0 {
		t.Fatalf("%q is not in the image", text)
	}
	return int64(offset)
}

func (i image) insert(t testing.TB, offset int64, other image) {
	t.Helper()
	must(t, hostfixture.CopyRange(string(i), offset, string(other), 0, other.size(t)))
}

func (i image) clone(t testing.TB) image {
	t.Helper()
	twin := blank(t, i.size(t))
	twin.insert(t, 0, i)
	return twin
}

func (i image) disk(t testing.TB) Disk {
	t.Helper()
	file := i.open(t)
	t.Cleanup(func() { file.Close() })
	return Disk{Name: string(i), Data: file, Size: i.size(t)}
}

// attach returns a loop device for the image, and the function that detaches it.
func (i image) attach(t testing.TB, options ...string) (device string, detach func()) {
	t.Helper()
	device = strings.TrimSpace(i.run(t, "losetup --find --show", options...))
	return device, func() {
		testenv.Run(t, "losetup", "--detach", device)
		// A FUSE driver may still be writing after umount. The device goes once it has let go.
		for deadline := time.Now().Add(time.Minute); i.run(t, "losetup --associated") != ""; time.Sleep(10 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("%s is still in use", device)
			}
		}
	}
}

// mounted calls use with a folder on which the command has mounted the image.
func (i image) mounted(t testing.TB, command string, use func(folder string)) {
	t.Helper()
	device, detach := i.attach(t)
	defer detach()
	folder, words := t.TempDir(), strings.Fields(command)
	if string(i.read(t, 0, 4)) == "XFSB" {
		words = append(words, "-o", "nouuid") // a clone of it may be mounted too
	}
	testenv.Run(t, words[0], append(words[1:], device, folder)...)
	defer unmount(t, folder)
	use(folder)
}

// unmount tries again, since a command that another test is starting holds
// every open file of this process until it runs.
func unmount(t testing.TB, folder string) {
	t.Helper()
	testenv.Until(t, folder+" is unmounted", func() bool { return testenv.Command(t, "umount", folder).Run() == nil })
}

// folderWith returns a new folder with those files.
func folderWith(t testing.TB, files map[string][]byte) string {
	t.Helper()
	folder := t.TempDir()
	writeFiles(t, folder, files)
	return folder
}

func writeFiles(t testing.TB, folder string, files map[string][]byte) {
	t.Helper()
	for name, content := range files {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(folder, name)), 0o755))
		must(t, os.WriteFile(filepath.Join(folder, name), content, 0o644))
	}
}

func filler(length int) []byte { return bytes.Repeat([]byte("owner's "), length/8) }

// numbers returns, for each match of a pattern, its groups as numbers.
func numbers(t testing.TB, text, pattern string) (matches [][]int64) {
	t.Helper()
	for _, groups := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		var match []int64
		for _, group := range groups[1:] {
			n, err := strconv.ParseInt(cmp.Or(group, "0"), 0, 64)
			must(t, err)
			match = append(match, n)
		}
		matches = append(matches, match)
	}
	return matches
}

func number(t testing.TB, text, pattern string) int64 {
	t.Helper()
	matches := numbers(t, text, pattern)
	if len(matches) == 0 {
		t.Fatalf("no %s in:\n%s", pattern, text)
	}
	return matches[0][0]
}

func scanImages(t testing.TB, options Options, images ...image) Report {
	t.Helper()
	var disks []Disk
	for _, i := range images {
		disks = append(disks, i.disk(t))
	}
	return scanDisks(t, options, disks...)
}

// scanDisks also checks what every report promises.
func scanDisks(t testing.TB, options Options, disks ...Disk) Report {
	t.Helper()
	report, err := Scan(t.Context(), disks, options)
	must(t, err)
	var lenders []Span
	for _, v := range report.Volumes {
		if v.Verdict == Lend {
			lenders = append(lenders, v.Spans...)
		} else if v.Reason == "" || v.FreeBytes != 0 || !causeAndRemedy.MatchString(v.Message) || strings.Contains(v.Message, "as a bug") {
			t.Errorf("a refusal lacks its reason, cause or remedy: %+v", v)
		}
	}
	var total int64
	for i, e := range report.Extents {
		total += e.Length
		if e.Offset%Alignment != 0 || e.Length%Alignment != 0 || e.Length <= 0 ||
			i > 0 && report.Extents[i-1].Disk == e.Disk && report.Extents[i-1].Offset+report.Extents[i-1].Length > e.Offset {
			t.Fatalf("extent %+v is unaligned or out of order", e)
		}
		for _, place := range append([]Mirror{{e.Disk, e.Offset}}, e.Mirrors...) {
			if !slices.ContainsFunc(lenders, func(s Span) bool {
				return s.Disk == place.Disk && s.Offset <= place.Offset && place.Offset+e.Length <= s.Offset+s.Length
			}) {
				t.Fatalf("extent %+v is outside the volumes that lend", e)
			}
		}
	}
	if total != report.TotalBytes || report.Veto != nil && len(lenders) > 0 {
		t.Fatalf("the report contradicts itself: %+v", report)
	}
	return report
}

var causeAndRemedy = regexp.MustCompile(`^[A-Z].+\. [A-Z].+\.$`)

// verdicts sums a report up as "ext4:lend swap:unclean".
func verdicts(report Report) string {
	var words []string
	for _, v := range report.Volumes {
		words = append(words, v.Type+":"+cmp.Or(string(v.Reason), string(v.Verdict)))
	}
	if report.Veto != nil {
		words = append(words, "veto")
	}
	return strings.Join(words, " ")
}

func expectVerdicts(t testing.TB, report Report, want string) {
	t.Helper()
	if got := verdicts(report); got != want {
		t.Fatalf("got %q, want %q\n%+v", got, want, report.Volumes)
	}
}

// overwrite does the worst that a borrower may do.
func overwrite(t testing.TB, report Report) {
	t.Helper()
	junk := bytes.Repeat([]byte{0xA5}, mib)
	for _, e := range report.Extents {
		for _, place := range append([]Mirror{{e.Disk, e.Offset}}, e.Mirrors...) {
			for at := int64(0); at < e.Length; at += mib {
				image(place.Disk).write(t, place.Offset+at, junk[:min(mib, e.Length-at)])
			}
		}
	}
}

// edit changes an image.
type edit func(testing.TB, image)

func writing(offset int64, data string) edit {
	return func(t testing.TB, i image) { i.write(t, offset, []byte(data)) }
}

func flipping(offset int64, bits byte) edit {
	return func(t testing.TB, i image) { i.flip(t, offset, bits) }
}

func cutting(bytes int64) edit {
	return func(t testing.TB, i image) { must(t, os.Truncate(string(i), i.size(t)-bytes)) }
}

// difference is one change to a volume that lends.
type difference struct {
	name string
	edit edit
	// want is the reason, or "" if the volume must still lend.
	want Reason
	// clue is part of the message, and shows that the intended check refused.
	clue string
}

func expectDifferences(t *testing.T, base image, differences []difference) {
	t.Helper()
	expectDifferencesWith(t, everything, base, differences)
}

func expectDifferencesWith(t *testing.T, options Options, base image, differences []difference) {
	t.Helper()
	if report := scanImages(t, options, base); report.TotalBytes == 0 {
		t.Fatalf("the unchanged image lends nothing: %+v", report.Volumes)
	}
	for _, d := range differences {
		t.Run(d.name, func(t *testing.T) {
			t.Parallel()
			changed := base.clone(t)
			d.edit(t, changed)
			report := scanImages(t, options, changed)
			v := report.Volumes[0]
			if v.Reason != d.want || !strings.Contains(v.Message, d.clue) {
				t.Errorf("got %q: %s\nwant %q with %q", v.Reason, v.Message, d.want, d.clue)
			}
			if (report.TotalBytes > 0) != (d.want == "") || (report.Veto != nil) != (d.want == Hibernated) {
				t.Errorf("lends %d bytes, with the veto %v", report.TotalBytes, report.Veto)
			}
		})
	}
}

// swapFile returns the start of a swap area whose first page ends in magic.
func swapFile(page int, magic string) []byte {
	content := make([]byte, 128*kib)
	content[1024], content[1028] = 1, 1
	copy(content[page-10:], magic)
	return content
}

func hiberfil(magic string) []byte { return append([]byte(magic), make([]byte, 64*kib)...) }
