package backend

import "golang.org/x/sys/unix"

// Share opens a new file or folder to whoever may use the store's own folder,
// whatever the umask and the user of this process: else one import would shut
// out the server. It does what the filesystem and the user's rights allow.
func (d *Dir) Share(name string) {
	fd, err := unix.Open(d.path(name), unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	var store, made unix.Stat_t
	if unix.Stat(d.root, &store) != nil || unix.Fstat(fd, &made) != nil {
		return
	}
	granted := store.Mode & 0o044
	if made.Mode&unix.S_IFMT == unix.S_IFDIR {
		granted = store.Mode & 0o075
	} else if made.Nlink > 1 {
		return // it is also a file elsewhere
	}
	if made.Uid != store.Uid {
		_ = unix.Fchown(fd, int(store.Uid), -1)
	}
	if made.Gid != store.Gid && unix.Fchown(fd, -1, int(store.Gid)) != nil {
		granted = granted&0o007 | granted&0o007<<3 // another group gets no more than everyone
	}
	if made.Mode&granted != granted {
		_ = unix.Fchmod(fd, made.Mode&0o7777|granted)
	}
}
