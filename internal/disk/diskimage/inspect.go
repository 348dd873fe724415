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
			Extents  []struct {
				Filename string `json:"filename"`
			} `json:"extents"`
		} `json:"data"`
	} `json:"format-specific"`
}

// inspection follows an image to the other files that it reads. Whoever made
// the image chose those, and they could be any of the user's.
type inspection struct {
	mayRead func(path string) bool
	others  []string
	layers  []string // the image and its backing files, as QEMU counts depth
	whole   bool     // each layer is one file
	end     int64    // of the last data in the image's own file
	packed  bool     // some data is at a place that QEMU does not tell
}

const maxLayers = 200

func (n *inspection) follow(ctx context.Context, path, driver string) error {
	if n.layers = append(n.layers, path); len(n.layers) > maxLayers {
		return errors.New("its backing files form a loop")
	}
	if driver == Raw.driver() {
		return nil
	}
	args := []string{"info", "--output=json", path}
	if driver != "" {
		args = append(args, "-f", driver)
	}
	output, err := qemuImg(ctx, args...)
	if err != nil {
		return err
	}
	var i info
	if err := json.Unmarshal(output, &i); err != nil {
		return fmt.Errorf("reading the answer of qemu-img: %w", err)
	}
	if driver = i.Format; i.Encrypted {
		return errors.New("it is encrypted; decrypt it with `qemu-img convert`")
	}
	names := []string{i.Specific.Data.DataFile}
	for _, extent := range i.Specific.Data.Extents {
		names = append(names, extent.Filename)
	}
	for _, name := range slices.DeleteFunc(names, func(name string) bool { return name == "" || name == path }) {
		n.whole = false
		if _, err := n.admit(path, name); err != nil {
			return err
		}
	}
	if i.Backing == "" {
		return checkTables(ctx, path, driver)
	}
	backing, err := n.admit(path, i.Backing)
	if err == nil {
		err = n.follow(ctx, backing, i.BackingFormat)
	}
	if err != nil {
		return err
	}
	return checkTables(ctx, path, driver)
}

func (n *inspection) admit(image, name string) (string, error) {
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
	n.others = append(n.others, resolved)
	return name, nil
}

type checkResult struct {
	Corruptions int   `json:"corruptions"`
	End         int64 `json:"image-end-offset"`
}

func runCheck(ctx context.Context, path, driver string) (result checkResult, err error) {
	output, err := qemuImg(ctx, "check", "--output=json", "-f", driver, path)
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
		_, err = runCheck(ctx, path, driver)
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
func (n *inspection) mapData(ctx context.Context, driver string) ([]store.Range, error) {
	output, err := qemuImg(ctx, "map", "--output=json", "-f", driver, n.layers[0])
	if err != nil {
		return nil, err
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

// fills reports whether the image accounts for the whole file, as one that is
// only the start of a raw disk does not. It follows mapData.
func (n *inspection) fills(ctx context.Context, format Format, fileSize int64) bool {
	const slack = 1 << 20
	switch {
	case format == QCOW2:
		result, err := runCheck(ctx, n.layers[0], format.driver())
		return err == nil && fileSize <= result.End+slack/16
	case format == VHD:
		return hasFooter(n.layers[0], fileSize)
	case n.packed || !n.whole:
		// With no measure of the image, a name that says raw is the better evidence.
		return bySuffix(n.layers[0]) != Raw
	}
	return fileSize <= n.end+slack
}

func hasFooter(path string, size int64) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	return hasMagic(file, size-512, "conectix")
}
