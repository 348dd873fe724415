package image

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/isr/store"
)

// storePartition is how e2fsprogs names the ext4.
var storePartition = fmt.Sprint(toolsDrive, "?offset=", layout.StoreOffset)

const (
	blockSize = 4096
	// The features are named so that the stick's kernel knows them all, whatever made it.
	ext4Features = "none,has_journal,ext_attr,resize_inode,dir_index,filetype,extent,64bit,flex_bg," +
		"sparse_super,large_file,huge_file,dir_nlink,extra_isize,metadata_csum"
	journalSize = 16 * bytesize.MiB
	// batchSize is how much is copied between two reports of progress.
	batchSize = 64 * bytesize.MiB
)

// storeFiles are the files to put into the stick's store.
type storeFiles struct {
	dir   string
	names []string // relative to dir, with slashes
	sizes []int64
	total int64
}

// withStoreFiles calls use while the store at location, if there is one, stands still.
func withStoreFiles(ctx context.Context, location string, use func(storeFiles) error) error {
	if location == "" {
		return use(storeFiles{})
	}
	return store.Snapshot(ctx, location, func(dir string, names []string) error {
		files, err := listFiles(dir, names)
		if err != nil {
			return err
		}
		return use(files)
	})
}

func listFiles(dir string, names []string) (storeFiles, error) {
	files := storeFiles{dir: dir, names: names}
	for _, name := range names {
		if strings.ContainsAny(name, "\"\n\r") {
			return storeFiles{}, fmt.Errorf("%q is not a file of a store: move it out of %s", name, dir)
		}
		info, err := os.Stat(filepath.Join(dir, name))
		if err != nil {
			return storeFiles{}, err
		}
		files.sizes = append(files.sizes, info.Size())
		files.total += info.Size()
	}
	return files, nil
}

// stickSize is the least that holds the files, with the ext4's own needs and some room to save.
func (f storeFiles) stickSize() int64 {
	const room = 64 * bytesize.MiB
	size := layout.StoreOffset + journalSize + room + f.total + f.total/32 + int64(len(f.names))*blockSize
	return (size + bytesize.MiB - 1) &^ (bytesize.MiB - 1)
}

func makeExt4(ctx context.Context, drive *os.File, size int64) error {
	return run(ctx, drive, mke2fs, "-q", "-F", "-t", "ext4", "-O", ext4Features, "-L", layout.StoreLabel,
		"-b", fmt.Sprint(blockSize), "-I", "256", "-i", "65536", "-m", "0", "-J", fmt.Sprint("size=", journalSize/bytesize.MiB),
		"-E", fmt.Sprint("nodiscard,lazy_itable_init=1,root_owner=0:0,offset=", layout.StoreOffset), toolsDrive, fmt.Sprint(size/blockSize))
}

// write copies the files into the ext4. Going through debugfs needs no mount, and so no root.
func (f storeFiles) write(ctx context.Context, drive *os.File, progress func(done, total int64)) error {
	var script strings.Builder
	made := map[string]bool{"/": true}
	var mkdir func(folder string)
	mkdir = func(folder string) {
		if !made[folder] {
			made[folder] = true
			mkdir(path.Dir(folder))
			fmt.Fprintf(&script, "cd \"%s\"\nmkdir \"%s\"\n", path.Dir(folder), path.Base(folder))
		}
	}
	mkdir("/" + layout.StoreFolder)
	var done, written int64
	for i, name := range f.names {
		folder := path.Join("/", layout.StoreFolder, path.Dir(name))
		mkdir(folder)
		fmt.Fprintf(&script, "cd \"%s\"\nwrite \"%s\" \"%s\"\n", folder, name, path.Base(name))
		if done += f.sizes[i]; done-written >= batchSize {
			if err := f.debugfs(ctx, drive, script.String(), nil, "-w"); err != nil {
				return err
			}
			script.Reset()
			written = done
			progress(done, f.total)
		}
	}
	defer progress(f.total, f.total)
	return f.debugfs(ctx, drive, script.String(), nil, "-w")
}

// debugfs exits 0 whatever happens to its commands. All is well if it says no more than its version.
func (f storeFiles) debugfs(ctx context.Context, drive *os.File, script string, output io.Writer, options ...string) error {
	said, err := invocation{
		tool: debugfs, args: append(options, "-f", "-", storePartition), dir: f.dir, input: strings.NewReader(script), output: output,
	}.run(ctx, drive)
	if _, complaints, _ := strings.Cut(said, "\n"); err == nil && complaints != "" {
		return fmt.Errorf("debugfs: %s", complaints)
	}
	return err
}

// check reads the files back, and has e2fsck look at the rest.
func (f storeFiles) check(ctx context.Context, drive *os.File, progress func(done, total int64)) error {
	var script strings.Builder
	want := sha256.New()
	for _, name := range f.names {
		command := fmt.Sprintf("cat \"%s\"\n", path.Join("/", layout.StoreFolder, name))
		script.WriteString(command)
		fmt.Fprint(want, "debugfs: ", command) // it repeats each command before its output
		if err := errors.Join(copyFile(want, filepath.Join(f.dir, name)), ctx.Err()); err != nil {
			return err
		}
	}
	got := sha256.New()
	if err := f.debugfs(ctx, drive, script.String(), io.MultiWriter(got, &meter{total: f.total, report: progress})); err != nil {
		return err
	}
	if !bytes.Equal(got.Sum(nil), want.Sum(nil)) {
		return errors.New("the store is not as it was written")
	}
	return run(ctx, drive, e2fsck, "-f", "-n", storePartition)
}

// meter reports how much was written to it.
type meter struct {
	done, total int64
	report      func(done, total int64)
}

func (m *meter) Write(p []byte) (int, error) {
	m.done += int64(len(p))
	m.report(min(m.done, m.total), m.total)
	return len(p), nil
}
