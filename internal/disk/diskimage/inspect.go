package diskimage

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/transpart/transpart/isr/store"
)

var errNoTools = errors.New("reading or writing that format needs qemu-img and qemu-nbd; install the package qemu-utils")

func missingTool(err error) error {
	if errors.Is(err, exec.ErrNotFound) {
		return errNoTools
	}
	return err
}

// qemuImg returns the output even if the command fails. Paths must be absolute,
// or QEMU would read one with a colon as a network address.
func qemuImg(ctx context.Context, args ...string) ([]byte, error) {
	var complaint bytes.Buffer
	cmd := exec.CommandContext(ctx, "qemu-img", args...)
	cmd.Stderr = &complaint
	output, err := cmd.Output()
	if first, _, _ := strings.Cut(strings.TrimSpace(complaint.String()), "\n"); err != nil && first != "" {
		return output, errors.New(strings.TrimPrefix(first, "qemu-img: "))
	}
	return output, missingTool(err)
}

// info is what `qemu-img info` says, which opens no backing file.
type info struct {
	Format        string `json:"format"`
	Backing       string `json:"backing-filename"`
	BackingFormat string `json:"backing-filename-format"`
	Encrypted     bool   `json:"encrypted"`
	Specific      struct {
		Data struct {
			DataFile string `json:"data-file"`
		} `json:"data"`
	} `json:"format-specific"`
}

// inspection follows an image to the other files that it reads. Whoever made
// the image chose those, and they could be any of the user's.
type inspection struct {
	mayRead func(path string) bool
	alone   bool // it came out of an archive or a pipe, so no file is beside it
	others  []string
	layers  []string // the image and its backing files, as QEMU counts depth
	whole   bool     // each layer is one file
	vhds    []int    // the layers that are VHDs
	end     int64    // of the last data in the image's own file
	packed  bool     // some data is at a place that QEMU does not tell
}

const maxLayers = 200

var windowsPath = regexp.MustCompile(`^([A-Za-z]:|\.{0,2})\\`)

// follow checks a layer and all below it. An empty driver is left to the content.
func (n *inspection) follow(ctx context.Context, path, driver string) (h header, err error) {
	depth := len(n.layers)
	if n.layers = append(n.layers, path); depth >= maxLayers {
		return h, errors.New("its backing files form a loop")
	}
	if driver == Raw.driver() {
		return h, nil
	}
	if h, err = readHeader(path, driver, func(extent string) (string, error) { return n.admit(path, extent) }); err != nil {
		return h, err
	}
	if h.footer != nil {
		n.vhds = append(n.vhds, depth)
	}
	i, err := queryInfo(ctx, path, driver)
	if err != nil {
		return h, err
	}
	if i.Encrypted {
		return h, errors.New("it is encrypted; decrypt it with `qemu-img convert`")
	}
	n.whole = n.whole && !h.descriptor.external
	if name := i.Specific.Data.DataFile; name != "" {
		n.whole = false
		if _, err := n.admit(path, name); err != nil {
			return h, err
		}
	}
	// QEMU misreads a descriptor that has spaces around its "=".
	if hint := h.descriptor.parentHint; i.Backing != "" && (hint == "" || hint == i.Backing) {
		err = n.followBacking(ctx, path, i, h.descriptor)
	} else {
		err = h.descriptor.checkNoParent()
	}
	if err != nil {
		return h, err
	}
	return h, checkTables(ctx, path, i.Format)
}

func (n *inspection) followBacking(ctx context.Context, path string, i info, child descriptor) error {
	backing, err := n.admit(path, i.Backing)
	if err != nil {
		return err
	}
	parent, err := n.follow(ctx, backing, i.BackingFormat)
	if err != nil {
		return fmt.Errorf("its parent %s cannot be read: %w", filepath.Base(backing), err)
	}
	if child.parentCID != "" && child.parentCID != parent.descriptor.cid {
		return fmt.Errorf("it is a snapshot of another state of %s, so the two do not fit together; put back that file as it was when the snapshot was made", filepath.Base(backing))
	}
	return nil
}

func queryInfo(ctx context.Context, path, driver string) (i info, err error) {
	args := []string{"info", "--output=json", path}
	if driver != "" {
		args = append(args, "-f", driver)
	}
	output, err := qemuImg(ctx, args...)
	switch {
	case err == nil:
		if err := json.Unmarshal(output, &i); err != nil {
			return i, fmt.Errorf("reading the answer of qemu-img: %w", err)
		}
		return i, nil
	case errors.Is(err, errNoTools), ctx.Err() != nil:
		return i, err
	case strings.Contains(err.Error(), `" lock`):
		return i, errors.New("it is in use; shut its guest down first")
	case strings.Contains(err.Error(), "log that needs to be replayed"):
		return i, errors.New("it was not closed properly; shut its guest down, or run `qemu-img check -r all` on it")
	}
	return i, fmt.Errorf("it is damaged, or of a kind that QEMU cannot read (%w); copy it again, or clone it to a single file with the program that made it", err)
}

func (n *inspection) admit(image, name string) (string, error) {
	if n.alone {
		return "", fmt.Errorf("it needs the file %q beside it; unpack both into one folder, and import it from there", name)
	}
	if windowsPath.MatchString(name) {
		return "", fmt.Errorf("it needs the file %s, which is a path on Windows; put that file beside it and take the folder out of its descriptor, or %s", name, mergeVMDK)
	}
	if first, _, _ := strings.Cut(name, "/"); strings.Contains(first, ":") {
		return "", fmt.Errorf("it refers to %q, which is not a file; flatten it with `qemu-img convert` if you trust it", name)
	}
	if !filepath.IsAbs(name) {
		name = filepath.Dir(image) + "/" + name
	}
	resolved, err := filepath.EvalSymlinks(name)
	if err != nil {
		return "", fmt.Errorf("it needs the file %s, which is missing; put that back", name)
	}
	if !n.mayRead(resolved) {
		return "", fmt.Errorf("it takes data from the backing file %s; give --follow-backing if you want that in the parcel", name)
	}
	if !slices.Contains(n.others, resolved) {
		n.others = append(n.others, resolved)
	}
	return name, nil
}

type checkResult struct {
	Corruptions int   `json:"corruptions"`
	End         int64 `json:"image-end-offset"`
}

func runCheck(ctx context.Context, options string) (result checkResult, err error) {
	output, err := qemuImg(ctx, "check", "--output=json", "--image-opts", options)
	if json.Unmarshal(output, &result) != nil || result.Corruptions > 0 {
		if err == nil {
			err = errors.New("its tables are wrong")
		}
		return result, fmt.Errorf("it is damaged or cut off (%w); copy it again, or try `qemu-img check -r all`", err)
	}
	return result, nil // leaked clusters make the command fail, and are harmless
}

func checkTables(ctx context.Context, path, driver string) (err error) {
	if slices.Contains([]Format{QCOW2, VMDK, VDI, VHDX}, Format(driver)) {
		_, err = runCheck(ctx, imageOptions(path, Format(driver)))
	}
	if err == nil && driver == QCOW2.driver() {
		err = checkQCOW2Tables(path)
	}
	return err
}

type mapEntry struct {
	Start  int64  `json:"start"`
	Length int64  `json:"length"`
	Depth  int    `json:"depth"`
	Zero   bool   `json:"zero"`
	Data   bool   `json:"data"`
	Offset *int64 `json:"offset"`
}

// mapData returns the ranges that hold data. QEMU reads what lies beyond the
// end of a cut-off file as zeros, so this is also where that is caught.
func (n *inspection) mapData(ctx context.Context, options string) ([]store.Range, error) {
	output, err := qemuImg(ctx, "map", "--output=json", "--image-opts", options)
	if err != nil {
		return nil, fmt.Errorf("it is damaged or cut off (%w); copy it again", err)
	}
	var entries []mapEntry
	if err := json.Unmarshal(output, &entries); err != nil {
		return nil, fmt.Errorf("reading the answer of qemu-img: %w", err)
	}
	sizes := make([]int64, len(n.layers))
	for i, layer := range n.layers {
		sizes[i] = store.MaxImageSize
		if stat, err := os.Stat(layer); err == nil && stat.Mode().IsRegular() && n.whole {
			sizes[i] = (stat.Size() + 511) &^ 511
		}
	}
	var ranges []store.Range
	for _, e := range entries {
		if e.Data && e.Offset != nil && e.Depth < len(sizes) && *e.Offset+e.Length > sizes[e.Depth] {
			return nil, fmt.Errorf("%s is cut off; copy it again", filepath.Base(n.layers[e.Depth]))
		}
		if e.Data && e.Depth == 0 && e.Offset != nil {
			n.end = max(n.end, *e.Offset+e.Length)
		}
		n.packed = n.packed || e.Data && e.Offset == nil
		if last := len(ranges) - 1; e.Zero {
			continue
		} else if last >= 0 && ranges[last].Offset+ranges[last].Length == e.Start {
			ranges[last].Length += e.Length
		} else {
			ranges = append(ranges, store.Range{Offset: e.Start, Length: e.Length})
		}
	}
	return ranges, nil
}

// slack is what an image's file may have beyond its last data.
const slack = 1 << 20

// fills reports whether the image accounts for the whole file, as one that is
// only the start of a raw disk does not. It follows mapData.
func (n *inspection) fills(ctx context.Context, in input, format Format, h header) bool {
	switch {
	case format == QCOW2:
		return !qcow2IsOnlyStart(ctx, in)
	case format == VHD:
		return h.footer.fills(in.file, in.size)
	case !n.packed && n.whole:
		return in.size <= n.end+slack
	case bySuffix(in.name) != Raw:
		return true // these files may have spare room, so only a name that says raw raises a doubt
	case format == VHDX:
		return in.size <= vhdxEnd(in.file)+slack
	}
	return in.size <= streamEnd(in.file)+slack
}
