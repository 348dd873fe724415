// Package machine runs the guest of a session in QEMU, suspends it and resumes it.
//
// A caller opens a session, calls Prepare and Start, waits until the guest is
// Done or its user wants to stop, and calls Suspend until that succeeds. It
// closes the guest before the session.
package machine

import "io"

// Config says how a guest meets this PC. None of it changes the guest's
// devices, so a guest that was suspended with one Config resumes with another.
// The zero value has no screen, sound or network.
type Config struct {
	// ColdBoot boots from the disk even if the version has saved memory, which stays in that version.
	ColdBoot bool
	// Emulate runs the guest in software even where KVM works.
	Emulate bool
	// MaxMemory is the most that this PC can give a guest. Zero means nearly all of its RAM.
	MaxMemory int64
	// NoReserve starts the guest even though the store may have no room to suspend it.
	NoReserve bool
	// EndOnRestart powers the guest off when it asks for a restart.
	EndOnRestart bool

	// Serial gets what the guest prints on its first serial port. The guest waits while a Write does.
	Serial io.Writer
	// Display shows the guest's screen on the X server that Env names.
	Display Display
	// Width and Height, if set, are the resolution that the guest's monitor prefers.
	Width, Height int
	Sound         Sound
	// NAT connects the guest to this PC's networks. Without it the guest's cable is unplugged.
	NAT bool

	// User is who QEMU runs as when the caller is root. Nil means nobody.
	User *User
	// Root, if set, is a folder to which QEMU is confined. It holds QEMU, its
	// firmware, a mounted /proc, and a /dev with null, urandom and kvm.
	Root string
	// Env is QEMU's whole environment, such as DISPLAY. The caller reads the
	// file that XAUTHORITY names, so QEMU's user need not be able to.
	Env []string

	// Notice, if set, gets sentences for the user about what is not as usual.
	Notice func(string)
	// Progress, if set, is told how many bytes of memory were loaded or saved so far. Calls do not overlap.
	Progress func(done, total int64)
}

// Display is where the guest's screen appears.
type Display int

// The displays. A window cannot be closed, since that would cut the guest's power.
const (
	NoDisplay Display = iota
	Window
	FullScreen
)

// Sound is what plays the guest's sound.
type Sound string

// The sound systems.
const (
	Silent     Sound = ""
	ALSA       Sound = "alsa"
	PulseAudio Sound = "pa" // also PipeWire
)

// User is an account other than root. The group of /dev/kvm is added to Groups.
type User struct {
	UID, GID uint32
	Groups   []uint32
}

func (c Config) notice(text string) {
	if c.Notice != nil {
		c.Notice(text)
	}
}
