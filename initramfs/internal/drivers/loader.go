// Package drivers loads the kernel module for each device, as udev would.
package drivers

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/wait"
)

// Loader loads drivers for the devices that are there and for those that come,
// for as long as the process lives.
type Loader struct {
	dir   string
	index atomic.Pointer[index]

	mutex  sync.Mutex
	loads  map[string]func() error // by module; each runs once
	busy   int                     // devices whose driver is being loaded
	change time.Time               // of the last event that may lead to a disk
}

// Start begins with the modules of the initramfs.
func Start() (*Loader, error) {
	var kernel unix.Utsname
	if err := unix.Uname(&kernel); err != nil {
		return nil, err
	}
	l := &Loader{dir: "/usr/lib/modules/" + unix.ByteSliceToString(kernel.Release[:]), loads: map[string]func() error{}}
	// Listening starts before looking, so that no device slips between the two.
	events, err := listen()
	if err != nil {
		return nil, fmt.Errorf("listening for devices: %w", err)
	}
	if err := l.Refresh(); err != nil {
		return nil, err
	}
	go l.follow(events)
	return l, nil
}

// Refresh reads the folder of modules again, and looks at every device.
func (l *Loader) Refresh() error {
	x, err := readIndex(l.dir)
	if err != nil {
		return fmt.Errorf("reading the list of drivers: %w", err)
	}
	l.index.Store(x)
	// Looking in the devices' own tree would take many times as long.
	files, err := filepath.Glob("/sys/bus/*/devices/*/modalias")
	seen := map[string]bool{}
	for _, file := range files {
		content, _ := os.ReadFile(file) // a device may have left
		if modalias := strings.TrimSpace(string(content)); modalias != "" && !seen[modalias] {
			seen[modalias] = true
			l.drive(modalias)
		}
	}
	return err
}

// drive loads a device's drivers in the background. A failure is only logged:
// many modules refuse hardware that their alias matches.
func (l *Loader) drive(modalias string) {
	l.track(+1)
	go func() {
		defer l.track(-1)
		for _, module := range l.index.Load().resolve(modalias) {
			if err := l.load(module); err != nil {
				log.Print(err)
			}
		}
	}()
}

func (l *Loader) track(busy int) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.busy += busy
}

// Load loads modules that no device asks for, such as filesystems. A name that
// is not in the folder is taken to be built into the kernel.
func (l *Loader) Load(names ...string) error {
	var err error
	for _, name := range names {
		for _, module := range l.index.Load().resolve(name) {
			err = errors.Join(err, l.load(module))
		}
	}
	return err
}

func (l *Loader) load(module string) error {
	l.mutex.Lock()
	if l.loads[module] == nil {
		l.loads[module] = sync.OnceValue(func() error { return l.insert(module) })
	}
	load := l.loads[module]
	l.mutex.Unlock()
	return load()
}

func (l *Loader) insert(module string) error {
	x := l.index.Load()
	_ = l.Load(x.prefers[module]...) // such as a checksum for another CPU
	if err := l.Load(x.needs[module]...); err != nil {
		return err
	}
	file, err := os.Open(x.files[module])
	if err != nil {
		return err
	}
	defer file.Close()
	for {
		switch err := unix.FinitModule(int(file.Fd()), "", 0); {
		case err == nil || errors.Is(err, unix.EEXIST):
			return nil
		case !errors.Is(err, unix.EINTR):
			return fmt.Errorf("loading the driver %s: %w", module, err)
		}
	}
}

// DiskTime is how long no disk must have appeared before all are taken to be there.
const DiskTime = 2 * time.Second

// Settle waits until no driver is loading and no disk or controller has
// appeared for the time quiet.
func (l *Loader) Settle(ctx context.Context, quiet time.Duration) error {
	for {
		l.mutex.Lock()
		settled := l.busy == 0 && time.Since(l.change) >= quiet
		l.mutex.Unlock()
		if settled {
			return nil
		}
		if err := wait.Sleep(ctx, quiet/10); err != nil {
			return err
		}
	}
}

func listen() (*os.File, error) {
	const kernelGroup, roomForABurst = 1, 8 << 20
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_KOBJECT_UEVENT)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), "uevents"), errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, roomForABurst),
		unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: kernelGroup}),
	)
}

func (l *Loader) follow(events *os.File) {
	buffer := make([]byte, 16<<10)
	for {
		n, err := events.Read(buffer)
		if errors.Is(err, unix.ENOBUFS) { // some were lost
			err = l.Refresh()
		}
		if err != nil {
			log.Printf("no more drivers will be loaded: %v", err)
			return
		}
		if !strings.HasPrefix(string(buffer[:n]), "add@") {
			continue
		}
		for field := range strings.SplitSeq(string(buffer[:n]), "\x00") {
			switch name, value, _ := strings.Cut(field, "="); {
			case name == "MODALIAS":
				l.drive(value)
			case name == "SUBSYSTEM" && leadsToDisks[value]:
				l.mutex.Lock()
				l.change = time.Now()
				l.mutex.Unlock()
			}
		}
	}
}

var leadsToDisks = map[string]bool{"block": true, "scsi": true, "nvme": true, "mmc": true, "mmc_host": true, "pci": true}
