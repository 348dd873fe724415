package stick_test

import (
	"context"
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/testing/teststick"
)

func TestLongTryEndsThoughItsPCIsStuck(t *testing.T) {
	testenv.Long(t)
	stick := teststick.New(t)
	try := testenv.Command(t, teststick.Binary(t), "try", "--headless", "--stick", stick.Path)
	output, printed := io.Pipe()
	defer printed.Close()
	try.Stdout, try.Stderr, try.Env = printed, printed, append(os.Environ(), "TRANSPART_PASSPHRASE="+testcli.Passphrase)
	console := testguest.NewConsole(output, nil)
	must(t, try.Start())
	says := func(ctx context.Context, text string) {
		t.Helper()
		_, err := console.WaitFor(ctx, text)
		must(t, err)
	}
	ctx := testenv.Context(t)
	if !emulatedpc.HasKVM() {
		says(ctx, "many minutes")
	}
	says(ctx, "["+string(dialog.Running)+"]")
	qemu, err := strconv.Atoi(strings.TrimSpace(testenv.Run(t, "pgrep", "--parent", strconv.Itoa(try.Process.Pid))))
	must(t, err)
	must(t, syscall.Kill(qemu, syscall.SIGSTOP))
	must(t, try.Process.Signal(syscall.SIGTERM))
	says(ctx, "shows no progress")
	must(t, try.Process.Signal(syscall.SIGINT))
	if err := testenv.Await(t, try.Wait); try.ProcessState.ExitCode() != 1 {
		t.Errorf("try ended with %v", err)
	}
	says(ctx, "its power was cut")
	stick.Run("verify")
}
