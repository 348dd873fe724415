// Package packaging_test installs TransPart in both ways, and uses it as someone without its source would.
package packaging_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/testing/teststick"
)

func TestLongPackageMakesAndTriesAStick(t *testing.T) {
	testenv.Long(t)
	testenv.Build(t, "make", "-C", testenv.Root(), "deb")
	packages, err := filepath.Glob(filepath.Join(testenv.Root(), "build", "transpart_*_amd64.deb"))
	if err != nil || len(packages) != 1 {
		t.Fatalf("make deb left %q, %v", packages, err)
	}
	testenv.Run(t, "apt-get", "install", "--simulate", packages[0])
	unpacked := t.TempDir()
	testenv.Run(t, "dpkg-deb", "--extract", packages[0], unpacked)

	user := newcomer{t, filepath.Join(unpacked, "usr"), t.TempDir()}
	user.findsAllParts()
	user.makesAStick()
	user.run("try", "--stick", "stick.img", "--headless", "--suspend-after", "1s")
	if log := user.run("log", "--store", "stick.img", "work"); !strings.Contains(log, "suspend") {
		t.Errorf("the stick has no suspended version:\n%s", log)
	}
}

func TestLongInstallFromAClone(t *testing.T) {
	testenv.Long(t)
	clone := filepath.Join(t.TempDir(), "transpart")
	user := newcomer{t, t.TempDir(), t.TempDir()}
	testenv.Build(t, "git", "-c", "safe.directory=*", "clone", "--depth", "1", "file://"+testenv.Root(), clone)
	testenv.Build(t, "make", "-C", clone, "install", "PREFIX="+user.prefix)
	testenv.Build(t, "make", "-C", clone, "clean")

	user.findsAllParts()
	user.makesAStick()

	testenv.Build(t, "make", "-C", clone, "uninstall", "PREFIX="+user.prefix)
	if left := testenv.Run(t, "find", user.prefix, "!", "-type", "d"); left != "" {
		t.Errorf("uninstall left:\n%s", left)
	}
}

// newcomer has TransPart under a prefix, and works in an empty home.
type newcomer struct {
	t            *testing.T
	prefix, home string
}

// run runs transpart where the checkout and Go are hidden.
func (n newcomer) run(args ...string) string {
	n.t.Helper()
	const hide = `mount -t tmpfs hidden "$1"; mount -t tmpfs hidden "$2"; shift 2; exec "$@"`
	goRoot := strings.TrimSpace(testenv.Build(n.t, "go", "env", "GOROOT"))
	cmd := testenv.Command(n.t, "unshare", "--mount", "sh", "-ec", hide, "sh", goRoot, testenv.Root(), filepath.Join(n.prefix, "bin", "transpart"))
	cmd.Args, cmd.Dir = append(cmd.Args, args...), n.home
	cmd.Env = []string{"PATH=/usr/bin:/bin", "HOME=" + n.home, "TRANSPART_PASSPHRASE=" + testcli.Passphrase}
	output, err := cmd.CombinedOutput()
	if err != nil {
		n.t.Fatalf("transpart %s: %v\n%s", args, err, output)
	}
	return string(output)
}

func (n newcomer) findsAllParts() {
	n.t.Helper()
	for pattern, want := range map[string]string{
		"doc/transpart/README.md":               "TransPart",
		"doc/transpart/docs/guests.md":          "transpart run",
		"doc/transpart/copyright":               "==== github.com/u-root/u-root",
		"transpart/licenses/qemu-system-x86*":   "GPL",
		"transpart/licenses/linux-image*":       "GPL",
		"transpart/licenses/shim*":              "BSD",
		"man/man1/transpart.1.gz":               ".TH TRANSPART",
		"bash-completion/completions/transpart": "complete",
		"zsh/*/_transpart":                      "compdef",
		"fish/*/transpart.fish":                 "complete",
	} {
		found, _ := filepath.Glob(filepath.Join(n.prefix, "share", pattern))
		if found == nil || !strings.Contains(testenv.Run(n.t, "zcat", "--force", found[0]), want) {
			n.t.Errorf("share/%s is missing, or lacks %q", pattern, want)
		}
	}
	if closed := testenv.Run(n.t, "find", n.prefix, "-mindepth", "1", "!", "-perm", "-o=r"); closed != "" {
		n.t.Errorf("other users cannot read:\n%s", closed)
	}
	if version := n.run("--version"); strings.Contains(version, "unknown") {
		n.t.Errorf("the version is %q", version)
	}
}

// makesAStick also checks the stick's system as a PC's owner would.
func (n newcomer) makesAStick() {
	n.t.Helper()
	guest, err := testguest.Image(n.t.Context())
	if err != nil {
		n.t.Fatal(err)
	}
	n.run("import", "--store", "store", "--memory", testguest.Memory, "work", guest)
	n.run("stick", "--store", "store", "--out", "stick.img", "--size", "2G")

	boot := filepath.Join(n.home, "boot")
	if err := os.Mkdir(boot, 0o755); err != nil {
		n.t.Fatal(err)
	}
	testenv.Run(n.t, "mcopy", "-s", "-i", teststick.BootPartition(filepath.Join(n.home, "stick.img")), "::*", boot)
	checked := testenv.Run(n.t, "env", "-C", boot, "LC_ALL=C", "sha256sum", "--check", filepath.Join(n.prefix, "share", "transpart", layout.SystemHashes))
	for _, name := range []string{layout.KernelFile, layout.InitramfsFile, layout.RootFile} {
		if !strings.Contains(checked, fmt.Sprint(name, ": OK")) {
			n.t.Errorf("the hashes leave out %s:\n%s", name, checked)
		}
	}
}
