package testenv

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/creack/pty"
)

func TestEveryTestAndTheDemoLeaveTheUsersEnvironment(t *testing.T) {
	const self = "github.com/transpart/transpart/internal/testing/testenv"
	var programs int
	for line := range strings.Lines(Build(t, "go", "list", "-test", "-f", `{{.ImportPath}}: {{join .Deps " "}} `, "./...")) {
		name, linked, _ := strings.Cut(line, ":")
		if !strings.HasSuffix(name, ".test") && !strings.HasSuffix(name, "/demo") {
			continue
		}
		if programs++; !strings.Contains(linked, " "+self+" ") {
			t.Errorf("%s sees the user's environment: in one of its files, import _ %q", name, self)
		}
	}
	if programs < 40 {
		t.Errorf("only %d programs were listed", programs)
	}
}

func TestNothingOfTheUsersReachesACommand(t *testing.T) {
	if os.Getenv("TRANSPART_SCREENSHOTS") == "inner" {
		fmt.Print(Run(t, "sh", "-c", "env; umask; (: </dev/tty) 2>/dev/null || echo no terminal"))
		return
	}
	cmd := Command(t, "sh", "-c", `umask 077; "$@"; exit`, "sh", os.Args[0], "-test.run", t.Name())
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "XDG_CACHE_HOME=" + t.TempDir(), "TRANSPART_SCREENSHOTS=inner"}
	for _, name := range strings.Fields(`TRANSPART_PASSPHRASE TRANSPART_STORE TRANSPART_TOKEN AWS_PROFILE AWS_ENDPOINT_URL
		https_proxy HTTP_PROXY SSL_CERT_FILE HOME XDG_RUNTIME_DIR DISPLAY WAYLAND_DISPLAY SUDO_UID STATE_DIRECTORY NO_COLOR TERM LANG TZ`) {
		cmd.Env = append(cmd.Env, name+"=personal")
	}
	terminal, err := pty.Start(cmd)
	if err != nil {
		t.Fatal(err)
	}
	defer terminal.Close()
	var shown strings.Builder
	_, _ = terminal.WriteTo(&shown) // a terminal ends with an error
	seen := shown.String()
	if err := cmd.Wait(); err != nil || strings.Contains(seen, "personal") || !strings.Contains(seen, "0022\r\nno terminal") {
		t.Errorf("%v; the command saw:\n%s", err, seen)
	}
}
