package machine

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/transpart/transpart/isr/internal/qemu"
)

// nobody is the user and group that own nothing.
const nobody = 65534

// jail returns QEMU's rights. The caller closes its XAuthority.
func (c Config) jail() (qemu.Jail, error) {
	jail := qemu.Jail{Root: c.Root}
	if os.Geteuid() == 0 {
		user := User{UID: nobody, GID: nobody}
		if c.User != nil {
			user = *c.User
		}
		if user.UID == 0 {
			return qemu.Jail{}, errors.New("QEMU must not run as root: name another user")
		}
		groups := slices.Clone(user.Groups)
		var kvm syscall.Stat_t
		if syscall.Stat(filepath.Join(c.Root, kvmDevice), &kvm) == nil && kvm.Gid != 0 {
			groups = append(groups, kvm.Gid)
		}
		jail.Credential = &syscall.Credential{Uid: user.UID, Gid: user.GID, Groups: groups}
	}
	var cookies []byte
	for _, variable := range c.Env {
		if path, found := strings.CutPrefix(variable, "XAUTHORITY="); found {
			cookies, _ = os.ReadFile(path) // as for any X client, no file means no cookies
		} else {
			jail.Env = append(jail.Env, variable)
		}
	}
	var err error
	if cookies != nil {
		jail.XAuthority, err = fileInRAM("cookies", cookies)
	}
	return jail, err
}
