package display

import (
	"bufio"
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/transpart/transpart/internal/stick/dialog"
)

//go:embed xorg.conf
var configuration []byte

const framebuffer = "/dev/fb0"

// LogFile is where the X server says what it found.
const LogFile = "/var/log/Xorg.log"

// environment lets QEMU draw on the server, without a graphics driver.
var environment = []string{"DISPLAY=:0", "SDL_VIDEODRIVER=x11", "SDL_RENDER_DRIVER=software", "SDL_FRAMEBUFFER_ACCELERATION=0"}

// server is an X server with what a full-screen QEMU needs around it. As a
// front of the dialogue, it has the screen while the guest runs.
type server struct {
	processes []*exec.Cmd
	inFront   bool
}

// Start returns when the server takes clients. The window manager runs as user.
func (Framebuffer) Start(ctx context.Context, user *syscall.Credential) (Front, error) {
	s := &server{}
	if err := s.start(ctx, user); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, ShowDialogue()
}

func (s *server) start(ctx context.Context, user *syscall.Credential) error {
	// udev tells libinput what each device is, now and when one is plugged in.
	if err := s.spawn(exec.Command("/usr/lib/systemd/systemd-udevd", "--resolve-names=never")); err != nil {
		return err
	}
	if err := awaitUdev(ctx); err != nil {
		return err
	}
	if err := run(ctx, "udevadm", "trigger", "--action=add", "--subsystem-match=input", "--settle"); err != nil {
		return err
	}
	// Since Linux 6.9 the firmware's framebuffer hangs below its PCI device in
	// sysfs, and X servers before 21.1.13 then turn it down. They judge by the
	// entry of /sys/class/graphics that has the file's name, and fbcon's passes.
	const disguised = "/run/fbcon"
	err := errors.Join(os.Symlink(framebuffer, disguised), s.startXorg(ctx, disguised))
	if err != nil {
		err = s.startXorg(ctx, framebuffer)
	}
	if err != nil {
		return fmt.Errorf("starting the X server: %w", err)
	}
	// The window manager loads a font, though it draws no text.
	fonts := "<fontconfig><dir>/usr/share/fonts</dir><cachedir>/tmp/fonts</cachedir></fontconfig>"
	if err := errors.Join(os.MkdirAll("/etc/fonts", 0o755), os.WriteFile("/etc/fonts/fonts.conf", []byte(fonts), 0o644)); err != nil {
		return err
	}
	manager := exec.Command("matchbox-window-manager", "-use_titlebar", "no", "-use_desktop_mode", "plain", "-kbdconfig", os.DevNull)
	manager.Env, manager.SysProcAttr = environment, &syscall.SysProcAttr{Credential: user}
	return s.spawn(manager)
}

func awaitUdev(ctx context.Context) error {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		if _, err := os.Stat("/run/udev/control"); err == nil {
			return run(ctx, "udevadm", "control", "--ping")
		} else if time.Now().After(deadline) {
			return fmt.Errorf("udev does not start: %w", err)
		}
	}
}

func (s *server) startXorg(ctx context.Context, device string) error {
	const file = "/etc/xorg.conf"
	ready, announce, err := os.Pipe()
	if err := errors.Join(err, os.WriteFile(file, bytes.Replace(configuration, []byte("FRAMEBUFFER"), []byte(device), 1), 0o644)); err != nil {
		return err
	}
	defer ready.Close()
	// Only local programs can connect, and QEMU is the only one.
	xorg := exec.Command("/usr/lib/xorg/Xorg", ":0", fmt.Sprint("vt", guestConsole), "-config", file, "-logfile", LogFile,
		"-displayfd", "3", "-nolisten", "tcp", "-noreset", "-ac", "-quiet")
	xorg.ExtraFiles = []*os.File{announce}
	err = s.spawn(xorg)
	announce.Close()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { ready.Close() })()
	if _, err = bufio.NewReader(ready).ReadString('\n'); errors.Is(err, io.EOF) {
		return errors.New("it cannot use the graphics mode that the firmware has set")
	}
	return err
}

func (s *server) spawn(process *exec.Cmd) error {
	process.Stdout, process.Stderr, process.WaitDelay = log.Writer(), log.Writer(), time.Second
	if err := process.Start(); err != nil {
		return err
	}
	s.processes = append(s.processes, process)
	return nil
}

func (s *server) Show(shown dialog.Shown) {
	if running := shown.ID == dialog.Running; running != s.inFront {
		s.inFront = running
		console := dialogueConsole
		if running {
			console = guestConsole
		}
		if err := activate(console); err != nil {
			log.Printf("switching the screen: %v", err)
		}
	}
}

// Close ends the server, which gives the screen back.
func (s *server) Close() error {
	for _, process := range s.processes {
		_ = process.Process.Signal(syscall.SIGTERM) // it may have ended by itself
		stuck := time.AfterFunc(5*time.Second, func() { _ = process.Process.Kill() })
		_ = process.Wait()
		stuck.Stop()
	}
	return nil
}
