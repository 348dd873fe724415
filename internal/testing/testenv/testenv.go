// Package testenv gives tests the real parts that they run against: other
// people's tools, the transpart binary, and test files kept outside the project.
// A program that links it sees nothing of the user's environment.
package testenv

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/transpart/transpart/internal/tools/debian"
)

// Root returns the top folder of the checkout.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..", "..")
}

// Tool returns the path of a program. A missing one fails the test.
func Tool(t testing.TB, name string) string {
	t.Helper()
	if need, has := toolNeeds[name]; has {
		Needs(t, need)
	}
	// Debian leaves the sbin folders out of an ordinary user's PATH.
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	t.Fatalf("%s is not installed: `make test` installs what the tests need", name)
	return ""
}

// Run runs a program to its end and returns its standard output. It fails the
// test unless the program exits 0.
func Run(t testing.TB, name string, args ...string) string {
	t.Helper()
	return output(t, Command(t, name, args...))
}

// Build is Run for make, go, git and apt, in the checkout. Only they get the
// user's environment, where their caches, proxies and certificates are named.
func Build(t testing.TB, name string, args ...string) string {
	t.Helper()
	cmd := Command(t, name, args...)
	cmd.Dir, cmd.Env = Root(), debian.UserEnvironment()
	return output(t, cmd)
}

func output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, &stdout, &stderr)
	}
	return stdout.String()
}

// Shared returns the path of a file in the folder of outside test data beside
// the checkout. It skips the test only when that whole folder is absent.
func Shared(t testing.TB, name string) string {
	t.Helper()
	folder := filepath.Join(Root(), "..", "shared")
	if _, err := os.Stat(folder); err != nil {
		t.Skipf("no outside test data: %v", err)
	}
	return filepath.Join(folder, name)
}

// Long leaves a test to `make test-long`. Such a test's name starts with
// TestLong, which is how that target selects it.
func Long(t testing.TB) {
	t.Helper()
	if os.Getenv("TRANSPART_LONG_TESTS") == "" {
		t.Skip("runs under `make test-long`")
	}
}

// made has the targets that this process has built.
var made struct {
	sync.Mutex
	targets []string
}

// Make builds a target of the Makefile, once in a process.
func Make(t testing.TB, target string) {
	t.Helper()
	made.Lock()
	defer made.Unlock()
	if !slices.Contains(made.targets, target) {
		// Test processes of several packages run at once and share the files.
		Build(t, "flock", ".", "make", "--silent", target)
		made.targets = append(made.targets, target)
	}
}

// Binary builds the transpart command where `make` puts it, and returns its path.
func Binary(t testing.TB) string {
	t.Helper()
	target, folder := "binary", "bin"
	if Race {
		target, folder = "binary-race", "race"
	}
	Make(t, target)
	path := filepath.Join(Root(), "build", folder, "transpart")
	// Looking at it also tells go test that a cached result depends on it.
	if _, err := os.Stat(path); err != nil {
		t.Fatal(err)
	}
	return path
}
