// Command licences prints the project's licence, and those of Go and of every
// module that the named packages are built from.
//
//	licences LICENSE PACKAGE...
package main

import (
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const preface = `These are the licences of TransPart and of the Go modules built into it.
The stick's system also holds Debian packages, unchanged. Their licences are in
share/transpart/licenses, and Debian publishes their source.
`

var licenceName = regexp.MustCompile(`(?i)^(licen[cs]e|copying|notice|patents|unlicense)`)

func main() {
	if len(os.Args) < 3 {
		fmt.Fprintln(os.Stderr, "usage: licences LICENSE PACKAGE...")
		os.Exit(2)
	}
	if err := write(os.Stdout, os.Args[1], os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, "licences:", err)
		os.Exit(1)
	}
}

func write(w io.Writer, own string, packages []string) error {
	text, err := os.ReadFile(own)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintf(w, "%s\n==== TransPart\n\n%s\n", preface, text); err != nil {
		return err
	}
	const format = `{{if .Standard}}Go={{.Root}}{{else if not .Module.Main}}{{.Module.Path}} {{.Module.Version}}={{.Module.Dir}}{{end}}`
	list := exec.Command("go", append([]string{"list", "-deps", "-f", format}, packages...)...)
	list.Stderr = os.Stderr
	output, err := list.Output()
	if err != nil {
		return fmt.Errorf("go list: %w", err)
	}
	folders := map[string]string{}
	for line := range strings.Lines(string(output)) {
		module, dir, _ := strings.Cut(strings.TrimSpace(line), "=")
		folders[module] = dir
	}
	for _, module := range slices.Sorted(maps.Keys(folders)) {
		if err := writeModule(w, module, folders[module]); err != nil {
			return err
		}
	}
	return nil
}

func writeModule(w io.Writer, module, dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	entries = slices.DeleteFunc(entries, func(entry os.DirEntry) bool { return entry.IsDir() || !licenceName.MatchString(entry.Name()) })
	// Debian's own Go keeps its licence with the package's documents.
	if len(entries) == 0 && module != "Go" {
		return fmt.Errorf("%s has no licence in %s, so it cannot be passed on", module, dir)
	}
	for _, entry := range entries {
		text, err := os.ReadFile(filepath.Join(dir, entry.Name()))
		if err != nil {
			return err
		}
		if _, err := fmt.Fprintf(w, "==== %s: %s\n\n%s\n", module, entry.Name(), text); err != nil {
			return err
		}
	}
	return nil
}
