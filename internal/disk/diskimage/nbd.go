package diskimage

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/transpart/transpart/internal/disk/nbdclient"
)

// served is an image that a qemu-nbd of our own has open. No plain copy of it is made.
type served struct {
	size      int64
	server    *exec.Cmd
	exited    chan struct{}
	complaint bytes.Buffer

	mu     sync.Mutex
	client *nbdclient.Client
}

// imageOptions names an image to QEMU, for --image-opts. vhds are the layers,
// counted from the image itself as 0, that are to have the size in their VHD footer.
func imageOptions(path string, format Format, vhds ...int) string {
	options := "driver=" + format.driver() + ",file.filename=" + strings.ReplaceAll(path, ",", ",,")
	for _, depth := range vhds {
		layer := strings.Repeat("backing.", depth)
		options += "," + layer + "driver=vpc," + layer + "force_size_calc=current_size"
	}
	return options
}

func serve(ctx context.Context, options string, writable bool) (*served, error) {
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
	args := []string{"--socket", "/proc/self/fd/3/socket", "--image-opts", options}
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

func (s *served) connect(ctx context.Context, socket string) error {
	for s.client == nil {
		select {
		case <-s.exited:
			return errors.New("qemu-nbd ended early")
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(5 * time.Millisecond):
			s.client, _ = nbdclient.Dial("unix", socket)
		}
	}
	s.size = s.client.Size
	return nil
}

func (s *served) ask(request func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := request()
	if _, refused := err.(syscall.Errno); err != nil && !refused { //nolint:errorlint // a wrapped number is the socket's, not the server's
		return errors.New("qemu-nbd has stopped answering")
	}
	return err
}

func (s *served) ReadAt(p []byte, offset int64) (int, error) {
	if offset >= s.size {
		return 0, io.EOF
	}
	n := int(min(int64(len(p)), s.size-offset))
	if err := s.ask(func() error { return s.client.Read(p[:n], offset) }); err != nil {
		return 0, fmt.Errorf("the image is damaged or cut off: %w", err)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (s *served) WriteAt(p []byte, offset int64) (int, error) {
	if err := s.ask(func() error { return s.client.Write(p, offset) }); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (s *served) Sync() error { return s.ask(s.client.Flush) }

// Close waits until qemu-nbd has closed the image.
func (s *served) Close() error {
	err := s.ask(s.client.Disconnect)
	<-s.exited
	return err
}
