package testguest

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/transpart/transpart/internal/bytesize"
)

const (
	// DebianMemory is enough for the Debian guest and its applications.
	DebianMemory = "512M"
	// DebianPackages is the folder in the Debian guest with packages that it can install offline.
	DebianPackages = "/root/packages"

	debianSize = 4 * bytesize.GiB

	system       = "systemd-sysv,udev,dbus,linux-image-cloud-amd64,initramfs-tools,zstd,e2fsprogs,procps,less"
	benchmarks   = "postmark,bonnie++,gcc,make,libc6-dev,zlib1g-dev"
	applications = "python3,perl,git,vim,sqlite3,groff,ghostscript"
	installable  = "manpages manpages-dev perl-doc git-doc"
)

//go:embed debian.go
var debianRecipe embed.FS

// DebianImage returns, as qcow2, an ordinary Debian system with systemd from
// mmdebstrap. It shows a login prompt on the serial console, where root has no
// password, and starts no network. The first call takes minutes and needs root.
// The file is shared and must not be changed.
func DebianImage(ctx context.Context) (string, error) {
	return cached(debianRecipe, "", "debian.qcow2", func(path string) error {
		tree, raw := filepath.Join(filepath.Dir(path), "tree"), path+".raw"
		defer os.Remove(raw)
		if err := bootstrap(ctx, tree); err != nil {
			return err
		}
		defer os.RemoveAll(tree)
		commandLine := "root=LABEL=" + rootLabel + " ro console=tty0 console=ttyS0,115200 quiet no_timer_check"
		if err := (disk{tree: tree, size: debianSize, commandLine: commandLine}).write(ctx, raw); err != nil {
			return err
		}
		return run(ctx, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, path)
	})
}

func bootstrap(ctx context.Context, tree string) error {
	suite, sources, err := configuredSources(ctx)
	if err != nil {
		return err
	}
	// With a mount namespace of its own, an interrupted mmdebstrap leaves nothing mounted in the tree.
	args := []string{
		"--mount", "mmdebstrap", "--mode=root", "--variant=minbase",
		"--include=" + strings.Join([]string{system, benchmarks, applications}, ","),
		`--customize-hook=mkdir "$1"` + DebianPackages + ` && cd "$1"` + DebianPackages + ` && apt-get download ` + installable,
		`--customize-hook=chroot "$1" passwd --delete root`,
		`--customize-hook=chroot "$1" systemctl mask apt-daily.timer apt-daily-upgrade.timer e2scrub_reap.service fstrim.timer`,
		suite, tree,
	}
	if err := run(ctx, "unshare", append(args, sources...)...); err != nil {
		return err
	}
	etc := filepath.Join(tree, "etc")
	return errors.Join(
		os.WriteFile(filepath.Join(etc, "fstab"), []byte("LABEL="+rootLabel+" / ext4 defaults 0 1\n"), 0o644),
		os.WriteFile(filepath.Join(etc, "hostname"), []byte("debian\n"), 0o644),
		// These two describe the builder's network.
		os.WriteFile(filepath.Join(etc, "resolv.conf"), nil, 0o644),
		os.WriteFile(filepath.Join(etc, "apt", "sources.list"), nil, 0o644),
	)
}

// configuredSources returns this machine's Debian release and its sources for it.
func configuredSources(ctx context.Context) (suite string, sources []string, err error) {
	output, err := exec.CommandContext(ctx, "apt-get", "indextargets", "--format", "$(CODENAME) $(REPO_URI)",
		"Created-By: Packages", "Origin: Debian", "Component: main", "Architecture: amd64").Output()
	if err != nil {
		return "", nil, fmt.Errorf("asking apt for its sources: %w", err)
	}
	for line := range strings.Lines(string(output)) {
		codename, address, _ := strings.Cut(strings.TrimSpace(line), " ")
		sources = append(sources, fmt.Sprintf("deb %s %s main", address, codename))
		if !strings.Contains(codename, "-") {
			suite = codename
		}
	}
	if suite == "" {
		return "", nil, errors.New("apt knows no Debian release: run `apt-get update` on a Debian system")
	}
	return suite, sources, nil
}
