package migrate

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testcli"
)

// oddDisk has a hole, and ends inside a page.
func oddDisk() []byte {
	disk := noise(1, 12*mib+1536)
	clear(disk[2*mib : 5*mib])
	return disk
}

func attachNew(t testing.TB, disk []byte, args ...string) (testcli.Store, *testcli.Attached) {
	st := newStore(t)
	st.Import(parcel, disk)
	return st, st.Attach(append(args, parcel)...)
}

func TestDiskArrivesUnderLoad(t *testing.T) {
	for _, c := range []struct{ mode, order string }{{"pre", "history"}, {"post", "history"}, {"hybrid", "history"}, {"post", "sequential"}} {
		t.Run(c.mode+" "+c.order, func(t *testing.T) {
			t.Parallel()
			disk := oddDisk()
			here, source := attachNew(t, disk, "--checkpoint", "300ms")
			there := newStore(t)
			receiver, address := receive(there, true, "--checkpoint", "300ms")
			load := startLoad(t, disk, time.Millisecond, source, receiver)
			load.await(source, t, 200)
			summary := startMigrate(t, source, address, "--json", "--mode", c.mode, "--order", c.order, "--rate", "6M").summary()
			t.Logf("%+v", summary)
			source.Wait()
			load.await(receiver, t, 200)
			want := load.stop()
			wantSame(t, "the served disk", served(t, receiver), want)
			receiver.Stop()
			wantSame(t, "the saved disk", there.Export(parcel), want)
			wantSame(t, "the source's first version", here.Export(parcel+"@1"), disk)
			wantIn(t, here.Run("log", parcel), "moved to "+address)
			there.Run("verify")

			if least := float64(summary.Bytes)/(6*mib) - 0.1; summary.Seconds < least {
				t.Errorf("it took %.1f s, but the rate allows no less than %.1f", summary.Seconds, least)
			}
			switch {
			case c.mode == "pre" && (summary.RemoteReads > 0 || summary.ExtraBytes == 0):
				t.Error("pre-copy should cost extra traffic alone")
			case c.mode == "post" && c.order == "sequential" && (summary.RemoteReads == 0 || summary.ExtraBytes > pageSize):
				t.Error("post-copy without a head start should cost remote reads alone")
			}
		})
	}
}

func TestMissGoesAheadOfTheBackgroundCopy(t *testing.T) {
	t.Parallel()
	disk := noise(10, 16*mib) // four minutes at this rate
	_, source := attachNew(t, disk)
	receiver, address := receive(newStore(t), true)
	m := startMigrate(t, source, address, "--mode", "post", "--rate", "64K")
	receiver.Until("the switch", receiver.Serves)
	last := make([]byte, pageSize)
	must(t, receiver.Dial().Read(last, int64(len(disk)-pageSize)))
	wantSame(t, "the last page", last, disk[len(disk)-pageSize:])
	source.Kill()
	if said := m.exits(1); strings.Contains(said, "has the whole disk") {
		t.Errorf("the read waited for all the rest:\n%s", said)
	}
}

func TestPreCopyConvergesUnderAWriterFasterThanTheLink(t *testing.T) {
	t.Parallel()
	disk := noise(2, 3*mib)
	_, source := attachNew(t, disk)
	receiver, address := receive(newStore(t), true)
	load := startLoad(t, disk, 0, source, receiver)
	load.await(source, t, 200)
	summary := startMigrate(t, source, address, "--json", "--rate", "2M").summary()
	if summary.ThrottledWrites == 0 || summary.ExtraBytes > 4*int64(len(disk)) {
		t.Errorf("got %+v", summary)
	}
	want := load.stop()
	wantSame(t, "the disk", served(t, receiver), want)
}

func TestSharedChunksAndZerosAreNotSent(t *testing.T) {
	t.Parallel()
	old, fresh := noise(3, 8*mib), noise(4, mib)
	disk := append(append(make([]byte, 30*mib), old[:6*mib]...), fresh...)
	_, source := attachNew(t, disk)
	// The receiver has what these unsaved writes hold, too.
	must(t, source.Dial().Write(old[6*mib:], 0))
	copy(disk, old[6*mib:])
	there := newStore(t)
	there.Import("another", old)
	receiver, address := receive(there, true, "--checkpoint", "0")
	relay := newRelay(t, address, moment{}, nil)
	summary := startMigrate(t, source, relay.address, "--json", "--mode", "hybrid").summary()
	if sent := relay.sent.Load(); sent < mib || sent > mib+mib/20 || summary.SharedBytes != 8*mib {
		t.Errorf("%d bytes were sent for 1 MiB of new data: %+v", sent, summary)
	}
	// Once migrate has returned, the source is not needed.
	receiver.Kill()
	wantSame(t, "the disk", there.Export(parcel), disk)
}

func TestChunksOfAnotherParcelsCheckpointAreNotReliedOn(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"pre", "post", "hybrid"} {
		disk, there := noise(5, 2*mib), newStore(t)
		there.Import("another", make([]byte, mib))
		killed := there.Attach("--durability", "flush", "another")
		client := killed.Dial()
		must(t, errors.Join(client.Write(disk[:64<<10], 0), client.Flush()))
		killed.Kill()

		_, source := attachNew(t, disk)
		receiver, address := receive(there, true)
		startMigrate(t, source, address, "--mode", mode).exits(0)
		copy(disk[mib:], "written after the move")
		must(t, receiver.Dial().Write(disk[mib:][:512], mib))
		receiver.Stop()
		wantSame(t, "the disk", there.Export(parcel), disk)
	}
}

func TestTheReceiverWaitsForItsDrive(t *testing.T) {
	t.Parallel()
	disk, there := noise(6, mib), newStore(t)
	_, source := attachNew(t, disk)
	receiver, address := receive(there, true)
	startMigrate(t, source, address).exits(0)
	copy(disk, "written without the drive")
	must(t, errors.Join(os.Rename(there.Path, there.Path+".away"), receiver.Dial().Write(disk[:512], 0), receiver.Process.Signal(syscall.SIGTERM)))
	awaitOutput(receiver, "Put the drive back")
	must(t, os.Rename(there.Path+".away", there.Path))
	receiver.Wait()
	wantSame(t, "the disk", there.Export(parcel), disk)
}

func TestThereAndBackAgain(t *testing.T) {
	t.Parallel()
	disk := oddDisk()
	home, first := attachNew(t, disk)
	away := testcli.New(t, filepath.Join(t.TempDir(), "a store that is not there yet"))
	second, address := receive(away, true, "--pair", "--cache-size", "4M")
	awaitOutput(second, "pairing code")
	code := regexp.MustCompile(`pairing code is (\S+)\.`).FindStringSubmatch(second.Output())[1]
	wantIn(t, startMigrate(t, first, address, "--code", string(bytes.ToLower([]byte(code))), "--mode", "post").exits(0),
		"cannot checkpoint", "Time:", "Pause:", "Bytes sent:", "Extra traffic:", "Remote reads:", "Throttled writes:")
	first.Wait()
	wantIn(t, second.Output(), "no checkpoints until")

	leftBehind := home.Attach(parcel)
	leftBehind.Stop()
	wantIn(t, leftBehind.Output(), "moved to "+address, "may still be in use")

	// Nothing has changed, so nothing is sent; and yet the log shows that it is back.
	third, address := receive(home, true)
	if summary := startMigrate(t, second, address, "--json").summary(); summary.DiskBytes > 0 {
		t.Errorf("got %+v", summary)
	}
	second.Wait()
	if stats := third.Stop(); stats.Version != 3 {
		t.Errorf("it came back as version %d:\n%s", stats.Version, home.Run("log", parcel))
	}
	wantSame(t, "the disk", home.Export(parcel), disk)
	wantSame(t, "the disk that it left", away.Export(parcel), disk)
}

func TestRefusalsLeaveBothSidesAsTheyWere(t *testing.T) {
	t.Parallel()
	disk := oddDisk()
	here, source := attachNew(t, disk)
	there := newStore(t)
	receiver, address := receive(there, true)
	wrong := filepath.Join(t.TempDir(), "wrong")
	must(t, os.WriteFile(wrong, []byte("another passphrase"), 0o600))
	wantIn(t, startMigrate(t, source, address, "--passphrase-file", wrong).exits(1), "different passphrases", "Nothing has moved")
	awaitOutput(receiver, "Refused")
	if bytes.Contains([]byte(receiver.Output()), []byte("Receiving")) {
		t.Errorf("the receiver took something:\n%s", receiver.Output())
	}

	gone, nobody := receive(newStore(t), true)
	must(t, gone.Process.Signal(syscall.SIGTERM))
	if gone.ExitCode() != 0 {
		t.Errorf("stopping a receiver that waits: %s", gone.Output())
	}
	wantIn(t, startMigrate(t, source, nobody).exits(1), "cannot reach", "transpart receive")
	wantIn(t, startMigrate(t, source, "no-port").exits(2), "HOST:PORT")
	wantIn(t, startMigrate(t, source, address, "--rate", "40").exits(2), "bytes a second")
	wantIn(t, startMigrate(t, source, address, "--code", "1234").exits(2), "pairing code")
	wantIn(t, there.Fail(1, "receive", "--listen", address, "--socket", filepath.Join(t.TempDir(), "s"), "other"), "cannot listen")
	wantIn(t, here.Fail(1, "receive", "--listen", "127.0.0.1:0", "--socket", filepath.Join(t.TempDir(), "s"), parcel), parcel)
	wantIn(t, there.Fail(2, "receive", "--listen", "127.0.0.1:0", "other@2"), "new version")

	slow := startMigrate(t, source, address, "--rate", "64K")
	awaitOutput(receiver, "Receiving")
	wantIn(t, startMigrate(t, source, address).exits(1), "already moving")
	_, stranger := attachNew(t, noise(5, mib))
	wantIn(t, startMigrate(t, stranger, address).exits(1), "receiving from another PC")
	must(t, slow.cmd.Process.Signal(syscall.SIGINT))
	wantIn(t, slow.exits(1), "cancelled", "Nothing has moved")
	wantSame(t, "the source's disk", served(t, source), disk)

	startMigrate(t, source, address).exits(0)
	wantSame(t, "the disk", served(t, receiver), disk)
}

func TestSignalsAfterTheSwitchLoseNothing(t *testing.T) {
	t.Parallel()
	disk := noise(6, 4*mib)
	_, source := attachNew(t, disk)
	there := newStore(t)
	receiver, address := receive(there, true)
	m := startMigrate(t, source, address, "--mode", "post", "--rate", "2M")
	receiver.Until("the switch", receiver.Serves)
	for _, process := range []*os.Process{m.cmd.Process, source.Process, receiver.Process} {
		must(t, process.Signal(syscall.SIGINT))
	}
	_ = m.cmd.Wait() // on a slow machine it may have finished
	source.Wait()
	receiver.Wait()
	wantSame(t, "the disk", there.Export(parcel), disk)
}

func TestStoppingTheSourceBeforeTheSwitchSavesIt(t *testing.T) {
	t.Parallel()
	disk := noise(7, 4*mib)
	here, source := attachNew(t, disk)
	receiver, address := receive(newStore(t), true)
	m := startMigrate(t, source, address, "--rate", "64K")
	awaitOutput(receiver, "Receiving")
	copy(disk, "a late write")
	must(t, source.Dial().Write(disk[:512], 0))
	source.Stop()
	wantIn(t, m.exits(1), "asked to end")
	wantSame(t, "the disk", here.Export(parcel), disk)
	awaitOutput(receiver, "Waiting for another")
}
