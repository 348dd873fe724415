// Package promises checks that what each release offered is still there: exported
// Go names, commands, flags, routes and JSON fields. A promise is one line of text.
package promises

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"

	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/tools/debian"
)

const module = "github.com/transpart/transpart/"

var (
	record   = flag.String("record", "", "write the promises to testdata/`RELEASE`.txt")
	checkout = flag.String("checkout", testenv.Root(), "the `folder` with the source")
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEveryReleasesPromisesAreKept(t *testing.T) {
	now := promisesOf(t, *checkout)
	if *record != "" {
		file, err := os.OpenFile(filepath.Join("testdata", *record+".txt"), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		must(t, err)
		_, err = fmt.Fprintln(file, strings.Join(now, "\n"))
		must(t, err)
		must(t, file.Close())
	}
	releases, _ := filepath.Glob("testdata/*.txt") // the pattern is valid
	if len(releases) == 0 {
		t.Fatal("no release is recorded")
	}
	for _, release := range releases {
		text, err := os.ReadFile(release)
		must(t, err)
		for _, complaint := range broken(strings.Split(strings.TrimSpace(string(text)), "\n"), now) {
			t.Errorf("%s: %s", release, complaint)
		}
	}
}

// broken lets every addition pass, except a new demand by an old command.
func broken(then, now []string) (complaints []string) {
	for _, line := range then {
		if !strings.Contains(line, ": needs ") && !slices.Contains(now, line) {
			complaints = append(complaints, "removed or changed: "+line)
		}
	}
	for _, line := range now {
		if command, _, demands := strings.Cut(line, " needs "); demands && slices.Contains(then, command) && !slices.Contains(then, line) {
			complaints = append(complaints, "newly demanded: "+line)
		}
	}
	return complaints
}

func TestOnlyAdditionsPass(t *testing.T) {
	const log, flag, needs = "command log:", "command log: --store takes text", "command log: needs --store"
	for _, c := range []struct {
		now  []string
		want int
	}{
		{[]string{log, flag, needs, "command log: --json takes nothing", "command new:", "command new: needs --store"}, 0},
		{[]string{log, flag}, 0},
		{[]string{log, needs}, 1},
		{[]string{log, "command log: --store takes a number", needs}, 1},
		{[]string{log, flag, needs, "command log: needs argument 1"}, 1},
	} {
		if got := broken([]string{log, flag, needs}, c.now); len(got) != c.want {
			t.Errorf("%q: %q", c.now, got)
		}
	}
}

func promisesOf(t *testing.T, dir string) []string {
	config := packages.Config{
		Context: testenv.Context(t), Dir: dir, Env: append(debian.UserEnvironment(), "CGO_ENABLED=0"),
		Mode: packages.LoadSyntax, BuildFlags: []string{"-buildvcs=false"},
	}
	source, err := packages.Load(&config, "./...")
	if must(t, err); packages.PrintErrors(source) > 0 {
		t.Fatal("the source does not build")
	}
	lines, printers := grammar(t, dir)
	lines = slices.Concat(lines, goNames(source), jsonAndRoutes(source, printers))
	slices.Sort(lines)
	return slices.Compact(lines)
}

// grammar also returns the commands that have --json, by the name of their Go type.
func grammar(t *testing.T, dir string) (lines []string, printers map[string]string) {
	hook, err := filepath.Abs("testdata/grammar.go")
	must(t, err)
	overlay, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{filepath.Join(dir, "cmd/transpart/promises.go"): hook}})
	must(t, err)
	path := filepath.Join(t.TempDir(), "overlay.json")
	must(t, os.WriteFile(path, overlay, 0o644))
	printers = map[string]string{}
	for line := range strings.Lines(testenv.Build(t, "env", "CGO_ENABLED=0", "go", "run", "-C", dir, "-buildvcs=false", "-overlay", path, "./cmd/transpart")) {
		if words := strings.Fields(line); words[0] == "implements" {
			printers[words[1]] = strings.Join(words[2:], " ")
		} else {
			lines = append(lines, strings.TrimSpace(line))
		}
	}
	return lines, printers
}
