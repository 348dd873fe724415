// Package desktop connects a guest to the screen, sound and terminal of a person's Linux session.
package desktop

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"strconv"

	"github.com/transpart/transpart/isr/machine"
)

// passed are the variables that QEMU needs to find the screen and the sound
// server. It gets no others: they may hold the passphrase or keys to a store.
var passed = []string{"DISPLAY", "WAYLAND_DISPLAY", "XDG_RUNTIME_DIR", "PULSE_SERVER", "HOME", "LANG", "SDL_VIDEODRIVER"}

// Config returns what a guest needs to reach this session. It chooses no display.
func Config() machine.Config {
	config := machine.Config{User: sudoUser()}
	for _, name := range passed {
		if value, set := os.LookupEnv(name); set {
			config.Env = append(config.Env, name+"="+value)
		}
	}
	cookies := cmp.Or(os.Getenv("XAUTHORITY"), filepath.Join(os.Getenv("HOME"), ".Xauthority"))
	config.Env = append(config.Env, "XAUTHORITY="+cookies)
	if os.Getenv("XDG_RUNTIME_DIR") == "" && config.User != nil {
		config.Env = append(config.Env, "XDG_RUNTIME_DIR="+runtimeDir())
	}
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

func runtimeDir() string {
	return cmp.Or(os.Getenv("XDG_RUNTIME_DIR"), "/run/user/"+os.Getenv("SUDO_UID"))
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

// HasScreen reports whether this session names a display server.
func HasScreen() bool { return os.Getenv("DISPLAY") != "" || os.Getenv("WAYLAND_DISPLAY") != "" }

// Sound returns the sound system that QEMU's user can reach.
func Sound() machine.Sound {
	if os.Geteuid() == 0 && sudoUser() == nil || !hasModule("audio-pa") {
		return machine.Silent
	}
	// QEMU does not start if its sound server is missing.
	if _, err := os.Stat(filepath.Join(runtimeDir(), "pulse", "native")); err != nil && os.Getenv("PULSE_SERVER") == "" {
		return machine.Silent
	}
	return machine.PulseAudio
}
