package diskimage

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"
)

// The part of the NBD protocol that one client of qemu-nbd needs.
const (
	optionMagic      = 0x49484156454f5054
	requestMagic     = 0x25609513
	simpleReplyMagic = 0x67446698
	fixedAndNoZeroes = 3
	optionExportName = 1

	commandRead       = 0
	commandWrite      = 1
	commandDisconnect = 2
	commandFlush      = 3

	maxRequest = 16 << 20
)

type nbdRequest struct {
	Magic       uint32
	Flags, Type uint16
	Cookie      uint64
	Offset      int64
	Length      uint32
}

type nbdReply struct {
	Magic, Error uint32
	Cookie       uint64
}

// served is an image that a qemu-nbd of our own has open. No plain copy of it is made.
type served struct {
	size      int64
	server    *exec.Cmd
	exited    chan struct{}
	complaint bytes.Buffer

	mu   sync.Mutex
	conn net.Conn
}

func serve(ctx context.Context, path string, format Format, writable bool) (*served, error) {
	private, err := os.MkdirTemp("", "transpart-nbd-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(private)
	// A socket's path is limited to 107 bytes, so both sides reach it through a descriptor.
	folder, err := os.Open(private)
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	args := []string{"--format", format.driver(), "--socket", "/proc/self/fd/3/socket", path}
	if !writable {
		args = append(args, "--read-only")
	}
	s := &served{server: exec.Command("qemu-nbd", args...), exited: make(chan struct{})}
	s.server.Stderr, s.server.ExtraFiles = &s.complaint, []*os.File{folder}
	// It ends when its one client has gone, and must not see the user's Ctrl-C before we do.
	s.server.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := s.server.Start(); err != nil {
		return nil, missingTool(err)
	}
	go func() {
		_ = s.server.Wait()
		close(s.exited)
	}()
	if err := s.connect(ctx, fmt.Sprintf("/proc/self/fd/%d/socket", folder.Fd())); err != nil {
		_ = s.server.Process.Kill()
		<-s.exited
		if complaint := bytes.TrimSpace(s.complaint.Bytes()); len(complaint) > 0 {
			err = errors.New(string(complaint))
		}
		return nil, err
	}
	return s, nil
}

func (s *served) connect(ctx context.Context, socket string) (err error) {
	for s.conn == nil {
		select {
		case <-s.exited:
			return errors.New("qemu-nbd ended early")
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(5 * time.Millisecond):
			s.conn, _ = net.Dial("unix", socket)
		}
	}
	var greeting struct {
		Magic, OptionMagic uint64
		Flags              uint16
	}
	choice := struct {
		ClientFlags    uint32
		Magic          uint64
		Option, Length uint32
	}{fixedAndNoZeroes, optionMagic, optionExportName, 0}
	var export struct {
		Size  int64
		Flags uint16
	}
	if err = binary.Read(s.conn, binary.BigEndian, &greeting); err == nil {
		err = binary.Write(s.conn, binary.BigEndian, choice)
	}
	if err == nil {
		err = binary.Read(s.conn, binary.BigEndian, &export)
	}
	if s.size = export.Size; err != nil {
		s.conn.Close()
	}
	return err
}

func (s *served) request(command uint16, p []byte, offset int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := binary.Write(s.conn, binary.BigEndian, nbdRequest{Magic: requestMagic, Type: command, Offset: offset, Length: uint32(len(p))})
	if err == nil && command == commandWrite {
		_, err = s.conn.Write(p)
	}
	if err != nil || command == commandDisconnect {
		return err
	}
	var reply nbdReply
	switch err := binary.Read(s.conn, binary.BigEndian, &reply); {
	case err != nil, reply.Magic != simpleReplyMagic:
		return errors.New("qemu-nbd has stopped answering")
	case reply.Error != 0:
		return syscall.Errno(reply.Error)
	case command == commandRead:
		_, err = io.ReadFull(s.conn, p)
		return err
	}
	return nil
}

func (s *served) ReadAt(p []byte, offset int64) (n int, err error) {
	for wanted := int(min(int64(len(p)), s.size-offset)); n < wanted; {
		part := p[n:min(wanted, n+maxRequest)]
		if err := s.request(commandRead, part, offset+int64(n)); err != nil {
			return n, fmt.Errorf("the image is damaged or cut off: %w", err)
		}
		n += len(part)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (s *served) WriteAt(p []byte, offset int64) (int, error) {
	if err := s.request(commandWrite, p, offset); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (s *served) Sync() error { return s.request(commandFlush, nil, 0) }

// Close waits until qemu-nbd has closed the image.
func (s *served) Close() error {
	err := errors.Join(s.request(commandDisconnect, nil, 0), s.conn.Close())
	<-s.exited
	return err
}
