package testenv

import (
	"os"
	"strings"
	"testing"
)

// Need is something that only some runs of the tests offer.
type Need string

// The needs.
const (
	// Superuser is for loop devices, mounts and network namespaces.
	Superuser Need = "root"
	// QEMU is for a guest or an emulated PC. Its image tools do not count.
	QEMU Need = "qemu"
)

// without lists the needs that `make check` and `make test-race` leave to `make test`.
const without = "TRANSPART_TESTS_WITHOUT"

// toolNeeds spares most tests a call of Needs.
var toolNeeds = map[string]Need{"losetup": Superuser, "mount": Superuser, "unshare": Superuser, "nsenter": Superuser, "qemu-system-x86_64": QEMU}

// Needs skips a test in a run that was told to do without something. In any
// other run, a test that lacks it fails.
func Needs(t testing.TB, need Need) {
	t.Helper()
	if strings.Contains(os.Getenv(without), string(need)) {
		t.Skipf("needs %s, and runs under `make test`", need)
	}
	if need == Superuser && os.Geteuid() != 0 {
		t.Fatal("this test needs root: run it with `make test`")
	}
}
