package main

import (
	"context"
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// libraryFolders are where programs find their libraries, under /usr.
var libraryFolders = []string{"lib/x86_64-linux-gnu", "lib", "lib/x86_64-linux-gnu/pulseaudio", "lib/x86_64-linux-gnu/systemd"}

// picker copies files from unpacked packages into the root, with whatever they
// link to. Names are relative to /usr.
type picker struct {
	from, to string
	owners   map[string]string // the archive that brought each name
	picked   map[string]bool
}

func unpack(ctx context.Context, archives []string, all, tree string) (*picker, error) {
	p := &picker{from: filepath.Join(all, "usr"), to: filepath.Join(tree, "usr"), owners: map[string]string{}, picked: map[string]bool{}}
	for _, folder := range mergedFolders {
		if err := errors.Join(os.MkdirAll(filepath.Join(p.from, folder), 0o755), os.Symlink("usr/"+folder, filepath.Join(all, folder))); err != nil {
			return nil, err
		}
	}
	for _, archive := range archives {
		if slices.ContainsFunc(unusedPackages, func(prefix string) bool { return strings.HasPrefix(filepath.Base(archive), prefix) }) {
			continue
		}
		// dpkg-deb's own tar would replace the links into /usr with folders.
		contents := filepath.Join(all, "contents.tar")
		data, err := output(ctx, "dpkg-deb", "--fsys-tarfile", archive)
		if err := errors.Join(err, os.WriteFile(contents, data, 0o644)); err != nil {
			return nil, err
		}
		names, err := output(ctx, "tar", "--extract", "--verbose", "--keep-directory-symlink", "--no-same-owner", "--directory", all, "--file", contents)
		if err != nil {
			return nil, err
		}
		for name := range strings.Lines(string(names)) {
			if name = strings.TrimSpace(name); !strings.HasSuffix(name, "/") && !strings.HasPrefix(name, "./etc/") {
				p.owners[underUsr(name)] = filepath.Base(archive)
			}
		}
	}
	return p, nil
}

// underUsr turns "/usr/bin/x", "./bin/x" and "/bin/x" into "bin/x".
func underUsr(name string) string {
	return strings.TrimPrefix(path.Clean("/" + name)[1:], "usr/")
}

func packageOf(archive string) string {
	name, _, _ := strings.Cut(archive, "_")
	return name
}

func (p *picker) pickPattern(pattern string) error {
	matches, err := filepath.Glob(filepath.Join(p.from, pattern))
	if err != nil || len(matches) == 0 {
		return errors.Join(fmt.Errorf("no package has /usr/%s", pattern), err)
	}
	for _, match := range matches {
		err := filepath.WalkDir(match, func(file string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			return p.pick(file[len(p.from)+1:])
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *picker) pickPackage(wanted string) error {
	for name, archive := range p.owners {
		if packageOf(archive) == wanted && !strings.HasPrefix(name, "share/doc/") {
			if err := p.pick(name); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *picker) pick(name string) error {
	if p.picked[name] {
		return nil
	}
	p.picked[name] = true
	from, to := filepath.Join(p.from, name), filepath.Join(p.to, name)
	info, err := os.Lstat(from)
	if err := errors.Join(err, os.MkdirAll(filepath.Dir(to), 0o755)); err != nil {
		return err
	}
	switch {
	case info.IsDir():
		return p.pickPattern(name)
	case info.Mode().IsRegular():
		return errors.Join(os.Link(from, to), p.pickLibraries(name))
	}
	target, err := os.Readlink(from)
	if err := errors.Join(err, os.Symlink(target, to)); err != nil {
		return err
	}
	if !path.IsAbs(target) {
		target = path.Join("/usr", path.Dir(name), target)
	}
	if _, err := os.Lstat(filepath.Join(p.from, underUsr(target))); errors.Is(err, fs.ErrNotExist) {
		return nil // it leads out of /usr, to what a package's script would have made
	}
	return p.pick(underUsr(target))
}

func (p *picker) pickLibraries(name string) error {
	program, err := elf.Open(filepath.Join(p.from, name))
	if err != nil {
		return nil //nolint:nilerr // most files are not programs
	}
	defer program.Close()
	libraries, err := program.ImportedLibraries()
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	for _, library := range libraries {
		found := slices.IndexFunc(libraryFolders, func(folder string) bool { return p.owners[path.Join(folder, library)] != "" })
		if found < 0 {
			return fmt.Errorf("/usr/%s needs %s, which no package has", name, library)
		}
		if err := p.pick(path.Join(libraryFolders[found], library)); err != nil {
			return err
		}
	}
	return nil
}

// writeLicenses copies the copyright file of each package that gave a file,
// and lists their versions, by which Debian's archive has their source.
func (p *picker) writeLicenses(dir string) error {
	used := map[string]bool{}
	for name := range p.picked {
		used[p.owners[name]] = true
	}
	delete(used, "")
	archives := slices.Sorted(maps.Keys(used))
	for _, archive := range archives {
		if err := copyLicense(dir, filepath.Dir(p.from), packageOf(archive)); err != nil {
			return err
		}
	}
	return writeFile(filepath.Join(dir, "PACKAGES"), []byte(strings.Join(archives, "\n")+"\n"))
}
