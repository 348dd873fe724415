// Package hostfixture makes the disk of a PC's owner as an image file, and
// checks it later. Both are done by each filesystem's own tools, with no
// mounting and no root.
package hostfixture

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Table is a kind of partition table, as sfdisk names it.
type Table string

// The tables. A Bare disk has one volume and no table.
const (
	GPT  Table = "gpt"
	MBR  Table = "dos"
	Bare Table = ""
)

// Spec describes a disk.
type Spec struct {
	Table   Table
	Volumes []Volume
	// Seed decides the contents of the files.
	Seed uint64
}

// Volume describes a partition.
type Volume struct {
	Kind  Kind
	Size  int64 // a multiple of 1 MiB
	Label string
	// Files is how many files of up to 512 KiB the owner has here.
	Files int
	// Extra are more files for the root folder, such as hiberfil.sys.
	Extra map[string][]byte
}

// Disk is an image that Make made.
type Disk struct {
	Path  string
	parts []part
	// outside is the hash of everything that is in no volume.
	outside [sha256.Size]byte
}

type part struct {
	Volume
	offset int64
	hashes map[string][sha256.Size]byte
	// fixed is the hash of the bytes that no borrower may change.
	fixed [sha256.Size]byte
}

const gap = 1 << 20

// Make writes a sparse image to path.
func Make(ctx context.Context, path string, spec Spec) (*Disk, error) {
	if len(spec.Volumes) == 0 || spec.Table == Bare && len(spec.Volumes) > 1 {
		return nil, errors.New("a disk needs one volume, or a table and several")
	}
	disk := &Disk{Path: path}
	margin, script := int64(gap), "label: "+string(spec.Table)+"\n"
	if spec.Table == Bare {
		margin = 0
	}
	end := margin
	for _, v := range spec.Volumes {
		disk.parts = append(disk.parts, part{Volume: v, offset: end})
		script += fmt.Sprintf("start=%d, size=%d, type=%s\n", end/512, v.Size/512, v.Kind.partitionType(spec.Table))
		end += v.Size
	}
	if err := create(path, end+margin); err != nil {
		return nil, err
	}
	if spec.Table != Bare {
		if _, err := run(ctx, script, "sfdisk", "--quiet", "--no-tell-kernel", path); err != nil {
			return nil, err
		}
	}
	random := rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, spec.Seed)))
	for i := range disk.parts {
		if err := disk.fill(ctx, &disk.parts[i], random); err != nil {
			return nil, fmt.Errorf("making volume %d of %s: %w", i+1, path, err)
		}
	}
	var err error
	disk.outside, err = disk.hashOutside()
	return disk, err
}

func (d *Disk) fill(ctx context.Context, p *part, random *rand.ChaCha8) error {
	work, err := os.MkdirTemp(filepath.Dir(d.Path), "volume-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	folder, image := filepath.Join(work, "files"), filepath.Join(work, "image")
	if err := errors.Join(os.Mkdir(folder, 0o755), create(image, p.Size)); err != nil {
		return err
	}
	p.hashes = map[string][sha256.Size]byte{}
	add := func(name string, content []byte) error {
		p.hashes[name] = sha256.Sum256(content)
		return os.WriteFile(filepath.Join(folder, name), content, 0o644)
	}
	for n := range p.Files {
		content := make([]byte, 1+random.Uint64()%(512<<10))
		_, _ = random.Read(content) // never fails
		err = errors.Join(err, add(fmt.Sprintf("document-%03d.dat", n+1), content))
	}
	for name, content := range p.Extra {
		err = errors.Join(err, add(name, content))
	}
	if err != nil {
		return err
	}
	if err := p.format(ctx, image, folder); err != nil {
		return err
	}
	if err := CopyRange(d.Path, p.offset, image, 0, p.Size); err != nil {
		return err
	}
	p.fixed, err = hashRanges(d.Path, span{p.offset, p.fixedBytes()})
	return err
}

// Offset returns where a volume starts. They are numbered from 1.
func (d *Disk) Offset(number int) int64 { return d.parts[number-1].offset }

// Files returns how many files Check compares.
func (d *Disk) Files() (count int) {
	for _, p := range d.parts {
		count += len(p.hashes)
	}
	return count
}

// Check returns nil if every filesystem passes its own check, every file is
// unchanged, and so are the partition table, the gaps, swap headers and EFI partitions.
func (d *Disk) Check(ctx context.Context) error {
	outside, err := d.hashOutside()
	if err == nil && outside != d.outside {
		err = fmt.Errorf("%s has changed outside its volumes", d.Path)
	}
	for i, p := range d.parts {
		fixed, failure := hashRanges(d.Path, span{p.offset, p.fixedBytes()})
		if failure == nil && fixed != p.fixed {
			failure = fmt.Errorf("volume %d (%s) of %s: bytes that are never lent have changed", i+1, p.Kind, d.Path)
		}
		err = errors.Join(err, failure)
	}
	return errors.Join(err, d.CheckFiles(ctx))
}

// CheckFiles is the part of Check that still holds after the owner's system has mounted the volumes.
func (d *Disk) CheckFiles(ctx context.Context) (err error) {
	for i, p := range d.parts {
		if failure := d.checkPart(ctx, p); failure != nil {
			err = errors.Join(err, fmt.Errorf("volume %d (%s) of %s: %w", i+1, p.Kind, d.Path, failure))
		}
	}
	return err
}

func (d *Disk) checkPart(ctx context.Context, p part) error {
	if p.Kind == Swap {
		return nil
	}
	work, err := os.MkdirTemp(filepath.Dir(d.Path), "volume-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	image := filepath.Join(work, "image")
	if err := errors.Join(create(image, p.Size), CopyRange(image, 0, d.Path, p.offset, p.Size)); err != nil {
		return err
	}
	if err := p.fsck(ctx, image); err != nil {
		return err
	}
	for name, want := range p.hashes {
		content, err := p.readFile(ctx, image, name)
		if err != nil {
			return err
		}
		if sha256.Sum256(content) != want {
			return fmt.Errorf("the file %s has changed", name)
		}
	}
	return nil
}

func (d *Disk) hashOutside() ([sha256.Size]byte, error) {
	first, last := d.parts[0], d.parts[len(d.parts)-1]
	return hashRanges(d.Path, span{0, first.offset}, span{last.offset + last.Size, first.offset})
}

func run(ctx context.Context, input, name string, args ...string) ([]byte, error) {
	// Debian leaves the sbin folders out of an ordinary user's PATH.
	if _, err := exec.LookPath(name); err != nil {
		name = "/usr/sbin/" + name
	}
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return nil, fmt.Errorf("%s: %w\n%.2000s%s", cmd, err, &stdout, &stderr)
	}
	return stdout.Bytes(), nil
}
