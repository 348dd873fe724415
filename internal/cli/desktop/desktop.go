// Package desktop connects a guest to the screen, sound and terminal of a person's Linux session.
package desktop

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"

	"github.com/transpart/transpart/isr/machine"
)

// passed are the variables that QEMU needs to find the screen and the sound
// server. It gets no others: they may hold the passphrase or keys to a store.
var passed = []string{"DISPLAY", "HOME", "LANG"}

// Config returns what a guest needs to reach this session. It chooses no display.
func Config() machine.Config {
	config := machine.Config{User: sudoUser()}
	for _, name := range passed {
		if value, set := os.LookupEnv(name); set {
			config.Env = append(config.Env, name+"="+value)
		}
	}
	cookies := cmp.Or(os.Getenv("XAUTHORITY"), filepath.Join(os.Getenv("HOME"), ".Xauthority"))
	config.Env = append(config.Env, "XAUTHORITY="+cookies, "PULSE_SERVER="+soundSocket())
	return config
}

// sudoUser returns who ran sudo, without their further groups, one of which may own the disks.
func sudoUser() *machine.User {
	uid, errUID := strconv.ParseUint(os.Getenv("SUDO_UID"), 10, 32)
	gid, errGID := strconv.ParseUint(os.Getenv("SUDO_GID"), 10, 32)
	if os.Geteuid() != 0 || errUID != nil || errGID != nil || uid == 0 {
		return nil
	}
	return &machine.User{UID: uint32(uid), GID: uint32(gid)}
}

// soundSocket is where the user's sound server listens. Told that, its library starts none of its own.
func soundSocket() string {
	dir := os.Getenv("XDG_RUNTIME_DIR")
	if user := sudoUser(); user != nil {
		dir = fmt.Sprint("/run/user/", user.UID)
	}
	return filepath.Join("/", dir, "pulse", "native")
}

// hasModule reports whether a part of QEMU that is packaged apart is installed.
func hasModule(name string) bool {
	for _, pattern := range []string{"/usr/lib*/qemu", "/usr/lib/*/qemu", "/usr/local/lib*/qemu"} {
		if found, _ := filepath.Glob(filepath.Join(pattern, name+".so")); found != nil {
			return true
		}
	}
	return false
}

// CheckWindow returns nil if a guest can have a window, and otherwise the cause and the remedy.
func CheckWindow() error {
	if !HasScreen() {
		return errors.New("there is no desktop to open a window on: set DISPLAY, or use --display none")
	}
	if !hasModule("ui-sdl") {
		return errors.New("QEMU cannot open windows: install its SDL display (on Debian, the package qemu-system-gui)")
	}
	return nil
}

// HasScreen reports whether this session names an X server, which under Wayland is Xwayland.
func HasScreen() bool { return os.Getenv("DISPLAY") != "" }

// Sound returns the sound system that QEMU's user can reach.
func Sound() machine.Sound {
	if os.Geteuid() == 0 && sudoUser() == nil || !hasModule("audio-pa") {
		return machine.Silent
	}
	// QEMU does not start if its sound server is missing.
	server, err := net.Dial("unix", soundSocket())
	if err != nil {
		return machine.Silent
	}
	server.Close()
	return machine.PulseAudio
}
