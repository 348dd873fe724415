package migrate

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
)

func shell(t testing.TB, a *testcli.Attached, line string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	err := a.Console.Ready(ctx)
	var output string
	if err == nil {
		output, err = a.Console.Run(ctx, line)
	}
	if err != nil {
		t.Fatalf("%v\nThe command said:\n%s", err, a.Output())
	}
	return output
}

// The job rewrites eight files in turn until it is told to stop, and checks each
// from the disk before it does. Its checksums and its count are only in memory.
const (
	startJob = `(cd /root; n=0; until [ -e /tmp/stop ]; do f=$((n % 8));
if [ $n -ge 8 ]; then dd if=f$f bs=64k iflag=direct 2>/dev/null | md5sum | cmp -s - /tmp/sum$f || echo $n >>/tmp/wrong; fi;
head -c 262144 /dev/urandom >/tmp/data; md5sum </tmp/data >/tmp/sum$f; dd if=/tmp/data of=f$f bs=64k oflag=direct conv=fsync 2>/dev/null || echo $n >>/tmp/wrong;
n=$((n + 1)); echo $n >/tmp/next; mv /tmp/next /tmp/count; done; touch /tmp/finished) & true`
	moreRounds = `until [ -e /tmp/count ]; do sleep 1; done; goal=$(($(cat /tmp/count) + 9)); while [ $(cat /tmp/count) -lt $goal ]; do sleep 1; done`
	finishJob  = `touch /tmp/stop; until [ -e /tmp/finished ]; do sleep 1; done; cat /tmp/wrong 2>/dev/null; echo done`
)

func bootGuest(t testing.TB) (testcli.Store, *testcli.Attached) {
	image, err := testguest.Image(t.Context())
	must(t, err)
	st := newStore(t)
	st.Run("import", "--memory", testguest.Memory, parcel, image)
	return st, st.Start("run", false, parcel)
}

func finishAndCheck(t *testing.T, st testcli.Store, a *testcli.Attached) {
	t.Helper()
	shell(t, a, moreRounds)
	if wrong := shell(t, a, finishJob); !strings.HasSuffix(wrong, "done") || strings.ContainsAny(strings.Split(wrong, "\n")[0], "0123456789") {
		t.Errorf("these rounds of the job found wrong data:\n%s", wrong)
	}
	shell(t, a, "mount -o remount,ro /")
	a.Stop()
	disk := t.TempDir() + "/disk"
	st.Run("export", parcel, disk)
	testenv.Run(t, "e2fsck", "-fn", fmt.Sprint(disk, "?offset=", testguest.RootOffset))
	must(t, os.Remove(disk))
}

func TestGuestMovesInTheMiddleOfAJob(t *testing.T) {
	testenv.Needs(t, testenv.QEMU)
	st, current := bootGuest(t)
	shell(t, current, strings.ReplaceAll(startJob, "\n", " "))
	shell(t, current, moreRounds)
	_, address := receive(newStore(t), true)
	wantIn(t, startMigrate(t, current, address).exits(1), "without --socket")

	for _, mode := range []string{"pre", "post", "hybrid"} {
		there := newStore(t)
		next, address := receive(there, false)
		t.Logf("%s: %+v", mode, startMigrate(t, current, address, "--json", "--mode", mode).summary())
		current.Wait()
		wantIn(t, st.Run("log", parcel), "moved to "+address)
		st, current = there, next
	}
	finishAndCheck(t, st, current)
}

// guestsRunning counts those whose shell answers.
func guestsRunning(t *testing.T, sides ...*testcli.Attached) (count int) {
	for _, side := range sides {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		if side.Console.Ready(ctx) == nil {
			count++
		}
		cancel()
	}
	return count
}

func TestLongGuestSurvivesFailures(t *testing.T) {
	testenv.Long(t)
	here, source := bootGuest(t)
	shell(t, source, strings.ReplaceAll(startJob, "\n", " "))
	for _, at := range []moment{{kindMemory, 50}, {kindSwitch, 1}, {kindReady, 1}} {
		for _, kill := range []bool{false, true} {
			receiver, address := receive(newStore(t), false)
			relay := newRelay(t, address, at, func() {
				if kill {
					receiver.Kill()
				}
			})
			wantIn(t, startMigrate(t, source, relay.address).exits(1), "Nothing has moved")
			shell(t, source, "true")
			if at.kind == kindReady && guestsRunning(t, receiver) > 0 {
				t.Fatal("the guest runs on both sides")
			}
			receiver.Kill()
		}
	}
	for _, at := range []moment{{kindGo, 1}, {kindRunning, 1}} {
		there := newStore(t)
		receiver, address := receive(there, false)
		relay := newRelay(t, address, at, func() {})
		wantIn(t, startMigrate(t, source, relay.address, "--mode", "post").exits(0), "trying to reconnect")
		source.Wait()
		here, source = there, receiver
	}

	there := newStore(t)
	receiver, address := receive(there, false)
	startMigrate(t, source, newRelay(t, address, moment{kindRunning, 1}, source.Kill).address).exits(1)
	finishAndCheck(t, there, receiver)
	here.Run("verify")
}
