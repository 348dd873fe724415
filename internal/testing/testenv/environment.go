package testenv

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// kept are the variables that say where tools and room are, or steer the test run itself.
var kept = []string{
	"PATH", "TMPDIR", "GORACE", "GOTRACEBACK", "GOCOVERDIR", "GOMAXPROCS",
	without, "TRANSPART_LONG_TESTS", "TRANSPART_SCREENSHOTS", "TRANSPART_BENCH_DISK",
	"TRANSPART_TEST_VM", "DM_DISABLE_UDEV", "MDADM_NO_UDEV", // from the init of a test machine
}

// isolated tells a test program that a test has started it, and chose its variables.
const isolated = "TRANSPART_TEST_ISOLATED"

// Linking this package is all that it takes, so that no test can forget a call.
func init() {
	if os.Getenv(isolated) == "" {
		if err := replaceVariables(); err != nil {
			panic("cannot leave the user's environment: " + err.Error())
		}
		unix.Umask(0o022)
		leaveTerminal()
	}
}

// replaceVariables works by an allow-list, since libraries and tools read more than anyone could list.
func replaceVariables() error {
	variables := map[string]string{isolated: "1", "LANG": "C.UTF-8", "TZ": "UTC"}
	// Downloaded packages and built guests are kept from one run to the next.
	if cache, err := os.UserCacheDir(); err == nil {
		variables["XDG_CACHE_HOME"], variables["HOME"] = cache, filepath.Join(cache, "transpart", "test-home")
		_ = os.MkdirAll(variables["HOME"], 0o755) // a missing home holds no settings either
	}
	for _, variable := range os.Environ() {
		if name, value, _ := strings.Cut(variable, "="); slices.Contains(kept, name) {
			variables[name] = value
		}
	}
	os.Clearenv()
	for name, value := range variables {
		if err := os.Setenv(name, value); err != nil {
			return err
		}
	}
	return nil
}

// leaveTerminal keeps commands from waiting for a passphrase on the user's
// terminal. Ctrl-C still arrives, since it goes to the process group.
func leaveTerminal() {
	// A session's leader would hang up on the whole group.
	if session, err := unix.Getsid(0); err != nil || session == os.Getpid() {
		return
	}
	if terminal, err := os.Open("/dev/tty"); err == nil {
		_ = unix.IoctlSetInt(int(terminal.Fd()), unix.TIOCNOTTY, 0) // fails only if it is not ours
		terminal.Close()
	}
}
