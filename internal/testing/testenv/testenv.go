// Package testenv gives tests the real parts that they run against: other
// people's tools, the transpart binary, and test files kept outside the project.
package testenv

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// Root returns the top folder of the checkout.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..", "..")
}

// Tool returns the path of a program. A missing one fails the test.
func Tool(t testing.TB, name string) string {
	t.Helper()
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
	var stdout, stderr bytes.Buffer
	cmd := exec.Command(Tool(t, name), args...)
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

var build = sync.OnceValues(func() ([]byte, error) {
	cmd := exec.Command("make", "--silent", "binary")
	cmd.Dir = Root()
	return cmd.CombinedOutput()
})

// Binary builds the transpart command where `make` puts it, and returns its path.
func Binary(t testing.TB) string {
	t.Helper()
	// Test processes of several packages run at once and share the one file.
	folder, err := os.Open(Root())
	if err != nil {
		t.Fatal(err)
	}
	defer folder.Close()
	if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX); err != nil {
		t.Fatal(err)
	}
	if output, err := build(); err != nil {
		t.Fatalf("building transpart: %v\n%s", err, output)
	}
	return filepath.Join(Root(), "build", "bin", "transpart")
}
