package power

import (
	"context"
	"encoding/binary"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/transpart/transpart/internal/base/wait"
)

// Chord is the keys that leave the guest for the menu. They are in the same
// place on every layout.
const Chord = "Ctrl+Alt+Esc"

// From the kernel's input-event-codes.h.
const (
	keyEsc       = 1
	keyLeftCtrl  = 29
	keyLeftAlt   = 56
	keyRightCtrl = 97
	keyPower     = 116

	released, pressed = 0, 1
)

// bounce is how long after a press another is the same one: many PCs report
// their power button through two devices.
const bounce = 500 * time.Millisecond

type inputEvent struct {
	Time       unix.Timeval
	Type, Code uint16
	Value      int32
}

// Buttons says what to do at each press. It reads the keyboards beside the
// guest's display, so it works whatever the guest or the display is doing.
type Buttons struct {
	Power, Chord func()

	mutex     sync.Mutex
	lastPower time.Time
}

// Watch follows every input device, present or yet to come, until ctx ends.
func (b *Buttons) Watch(ctx context.Context) {
	var readers sync.WaitGroup
	defer readers.Wait()
	var open sync.Map
	for {
		paths, _ := filepath.Glob("/dev/input/event*") // the pattern is valid
		for _, path := range paths {
			if _, known := open.LoadOrStore(path, true); !known {
				readers.Go(func() {
					defer open.Delete(path)
					b.read(ctx, path)
				})
			}
		}
		if wait.Sleep(ctx, time.Second) != nil {
			return
		}
	}
}

// read returns when the device is unplugged.
func (b *Buttons) read(ctx context.Context, path string) {
	device, err := os.Open(path)
	if err != nil {
		return
	}
	defer device.Close()
	defer context.AfterFunc(ctx, func() { device.Close() })()
	down := map[uint16]bool{}
	for {
		var event inputEvent
		if binary.Read(device, binary.NativeEndian, &event) != nil {
			return
		}
		if event.Type != unix.EV_KEY {
			continue
		}
		down[event.Code] = event.Value != released
		switch {
		case event.Value != pressed:
		case event.Code == keyPower:
			b.pressPower()
		case event.Code == keyEsc && down[keyLeftAlt] && (down[keyLeftCtrl] || down[keyRightCtrl]):
			b.Chord()
		}
	}
}

func (b *Buttons) pressPower() {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	if time.Since(b.lastPower) > bounce {
		b.lastPower = time.Now()
		b.Power()
	}
}
