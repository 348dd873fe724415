package qemu

import (
	"bytes"
	"context"
	"io"
	"os"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/transpart/transpart/internal/testing/testenv"
)

// counter is a boot sector, in the notation of nbdkit's data plugin. It counts
// in each of 128 pages for ever, and never has QEMU flush its TLB.
const counter = `
	0xFA                   # cli
	0xB8 0x00 0x10         # again: mov ax, 0x1000
	0x8E 0xD8              # page: mov ds, ax
	0x66 0xFF 0x06 0 0     # inc dword [0]
	0x05 0x00 0x01         # add ax, 0x100
	0x3D 0x00 0x90         # cmp ax, 0x9000
	0x75 0xF1              # jne page
	0xEB 0xEC              # jmp again
	@510 0x55 0xAA`

func counters(t *testing.T, ram *os.File) []byte {
	t.Helper()
	pages := make([]byte, 0x80000)
	if _, err := ram.ReadAt(pages, 0x10000); err != nil {
		t.Fatal(err)
	}
	return pages
}

// trickle is so slow at first that QEMU would go over the changed pages again.
func trickle(to io.Writer, from io.Reader) error {
	for range 200 {
		if _, err := io.CopyN(to, from, 16<<10); err != nil {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	_, err := io.Copy(to, from)
	return err
}

// move migrates a running guest over a slow link, and leaves both sides paused.
func move(ctx context.Context, t *testing.T, source, receiver *Process) {
	t.Helper()
	sent, sending := socketPair(t)
	received, receiving := socketPair(t)
	var group errgroup.Group
	group.Go(func() error {
		defer sending.Close()
		if err := source.Send(ctx, sending); err != nil {
			return err
		}
		return source.FinishSend(ctx)
	})
	group.Go(func() error { return receiver.Receive(ctx, receiving) })
	group.Go(func() error { return trickle(received, sent) })
	if err := testenv.Await(t, group.Wait); err != nil {
		t.Fatal(err)
	}
}

func TestMoveKeepsEveryWriteToMemory(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	here, there := pcWithDisk(t, "data", counter, "size=1M"), pcWithDisk(t, "data", counter, "size=1M")
	there.Incoming = true
	source, receiver := start(t, here, Jail{}), start(t, there, Jail{})
	if err := source.Continue(ctx); err != nil {
		t.Fatal(err)
	}
	if err := poll(ctx, func() (bool, error) { return counters(t, here.RAM)[0x7F002] != 0, nil }); err != nil {
		t.Fatal("the guest does not count:", err)
	}
	move(ctx, t, source, receiver)
	if !bytes.Equal(counters(t, here.RAM), counters(t, there.RAM)) {
		t.Error("the guest arrived with other memory than it left with")
	}
}
