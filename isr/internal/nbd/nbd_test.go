package nbd

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/transpart/transpart/internal/disk/nbdclient"
	"github.com/transpart/transpart/internal/testing/testenv"
)

const block = 4096

// memoryDisk panics at a range outside the disk. It takes every other block inline.
type memoryDisk struct {
	sync.Mutex
	data    []byte
	flushes int
	failure error
}

func (d *memoryDisk) Size() int64    { return int64(len(d.data)) }
func (d *memoryDisk) TryFlush() bool { return false }

func (d *memoryDisk) TryRead(p []byte, offset int64) bool {
	return offset/block%2 == 0 && d.Read(context.Background(), p, offset) == nil
}

func (d *memoryDisk) TryWrite(p []byte, offset int64) bool {
	return offset/block%2 == 0 && d.Write(context.Background(), p, offset) == nil
}

func (d *memoryDisk) with(offset, length int64, use func([]byte)) error {
	d.Lock()
	defer d.Unlock()
	use(d.data[offset : offset+length : len(d.data)])
	return d.failure
}

func (d *memoryDisk) Read(_ context.Context, p []byte, offset int64) error {
	return d.with(offset, int64(len(p)), func(part []byte) { copy(p, part) })
}

func (d *memoryDisk) Write(_ context.Context, p []byte, offset int64) error {
	return d.with(offset, int64(len(p)), func(part []byte) { copy(part, p) })
}

func (d *memoryDisk) Zero(_ context.Context, offset, length int64) error {
	return d.with(offset, length, func(part []byte) { clear(part) })
}

func (d *memoryDisk) Flush(context.Context) error {
	return d.with(0, 0, func([]byte) { d.flushes++ })
}

func (d *memoryDisk) Extents(_ context.Context, offset, length int64, yield func(int64, bool) bool) error {
	return d.with(offset, length, func(part []byte) {
		for len(part) > 0 {
			piece := part[:min(len(part), block)]
			if !yield(int64(len(piece)), bytes.Count(piece, []byte{0}) == len(piece)) {
				return
			}
			part = part[len(piece):]
		}
	})
}

func serve(t *testing.T, disk *memoryDisk) (path, uri string) {
	path = filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	var served sync.WaitGroup
	t.Cleanup(served.Wait)
	served.Go(func() {
		if err := Serve(t.Context(), listener, "disk", disk); err != nil {
			t.Error(err)
		}
	})
	return path, "nbd+unix:///?socket=" + path
}

func TestLibnbdCopiesInAndOut(t *testing.T) {
	want := make([]byte, 8<<20+123)
	for i := 1 << 20; i < len(want); i++ {
		want[i] = byte(i*i>>9) | 1
	}
	disk := &memoryDisk{data: bytes.Repeat([]byte{0xEE}, len(want))}
	_, uri := serve(t, disk)
	file := filepath.Join(t.TempDir(), "image")
	if err := os.WriteFile(file, want, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, size := range []string{"4096", "1048576"} {
		testenv.Run(t, "nbdcopy", "--connections=4", "--threads=4", "--request-size="+size, "--flush", file, uri)
		if got := testenv.Run(t, "nbdcopy", "--request-size="+size, uri, "-"); got != string(want) {
			t.Errorf("wrong data with requests of %s", size)
		}
	}
	for _, can := range []string{"flush", "fua", "trim", "zero", "multi-conn", "structured-reply"} {
		testenv.Run(t, "nbdinfo", "--can", can, uri)
	}
	if got, want := strings.Join(strings.Fields(testenv.Run(t, "nbdinfo", "--map", uri)), " "), "0 1048576 3 hole,zero 1048576 7340155 0 data"; got != want {
		t.Errorf("the map is %q, want %q", got, want)
	}
}

func TestQEMUWritesTrimsAndForcesUnitAccess(t *testing.T) {
	disk := &memoryDisk{data: make([]byte, 1<<20)}
	_, uri := serve(t, disk)
	testenv.Run(t, "qemu-io", "-f", "raw", "-t", "writeback", "-d", "unmap", uri,
		"-c", "write -P 7 0 512k", "-c", "write -f -P 9 100 33", "-c", "discard 64k 64k", "-c", "write -z 256k 5k",
		"-c", "read -P 9 100 33", "-c", "read -P 0 64k 64k", "-c", "read -P 0 256k 5k", "-c", "read -P 7 261k 200k")
	disk.Lock()
	defer disk.Unlock()
	if disk.flushes < 2 {
		t.Errorf("%d flushes for a forced write and a close", disk.flushes)
	}
}

func TestErrorsReachTheClient(t *testing.T) {
	disk := &memoryDisk{data: make([]byte, 1<<20)}
	path, _ := serve(t, disk)
	client, err := nbdclient.Dial("unix", path)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	p := make([]byte, block)
	expect := func(got, want error) {
		t.Helper()
		if !errors.Is(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	fail := func(err error) { _ = disk.with(0, 0, func([]byte) { disk.failure = err }) }
	expect(client.Read(p, disk.Size()-1), syscall.EINVAL)
	expect(client.Read(p, -block), syscall.EINVAL)
	expect(client.Write(p, disk.Size()), syscall.ENOSPC)
	fail(errors.New("a bad chunk"))
	expect(client.Read(p, 0), syscall.EIO)
	fail(syscall.ENOSPC)
	expect(client.Write(p, 0), syscall.ENOSPC)
	fail(nil)
	expect(client.Read(p, 0), nil)
}

// script is a client that has said all it will, and whose replies are dropped.
type script struct{ net.Conn }

func (script) Write(p []byte) (int, error) { return len(p), nil }
func (script) Close() error                { return nil }

func appendOption(out []byte, option uint32, data string) []byte {
	out = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(out, magicOption), option)
	return append(binary.BigEndian.AppendUint32(out, uint32(len(data))), data...)
}

func FuzzConnection(f *testing.F) {
	const none = "\x00\x00\x00\x00"
	plain := appendOption([]byte{0, 0, 0, 3}, optExportName, "")
	structured := appendOption(appendOption([]byte{0, 0, 0, 3}, optList, ""), optStructuredReply, "")
	structured = appendOption(structured, optSetMetaContext, none+"\x00\x00\x00\x01\x00\x00\x00\x0f"+allocationContext)
	structured = appendOption(structured, optGo, none+"\x00\x00")
	for _, stream := range [][]byte{plain, structured} {
		for _, command := range []uint32{cmdRead, cmdFlush, cmdTrim, cmdWriteZeroes, cmdBlockStatus, cmdWrite} {
			stream, _ = binary.Append(stream, binary.BigEndian, [7]uint32{magicRequest, command, 0, 1, 0, block, 4})
		}
		f.Add(append(stream, "data"...))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		disk := &memoryDisk{data: make([]byte, 1<<18)}
		in := bufio.NewReaderSize(bytes.NewReader(stream), inlineLimit+requestSize)
		greeting := handshake{in: in, out: io.Discard, size: disk.Size()}
		if terms, err := greeting.run(); err == nil {
			newConnection(script{}, in, disk, terms).run(t.Context())
		}
	})
}
