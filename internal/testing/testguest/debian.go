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

	"github.com/transpart/transpart/internal/base/bytesize"
)

const (
	// DebianMemory is enough for the Debian guest and its applications.
	DebianMemory = "512M"
	// DebianPackages is the folder in the Debian guest with packages that it can install offline.
	DebianPackages = "/root/packages"

	debianSize = 4 * bytesize.GiB

	system      = "systemd-sysv,udev,dbus,linux-image-cloud-amd64,initramfs-tools,zstd,e2fsprogs,procps,qemu-guest-agent,postmark,bonnie++"
	installable = "manpages manpages-dev"
)

//go:embed debian.go
var debianRecipe embed.FS

// DebianImage returns, as qcow2, an ordinary Debian system with systemd from
// mmdebstrap, with all Applications. It shows a login prompt on the serial
// console, where root has no password, and starts no network. The first call
// takes minutes and needs root. The file is shared and must not be changed.
func DebianImage(ctx context.Context) (string, error) {
	var packages []string
	for _, application := range Applications {
		packages = append(packages, application.packages)
	}
	return cached(debianRecipe, fmt.Sprint(packages), "debian.qcow2", func(path string) error {
		layers := layerPaths(filepath.Dir(path))
		if err := buildLayers(ctx, filepath.Dir(path), layers); err != nil {
			return err
		}
		return run(ctx, "qemu-img", "convert", "-f", "raw", "-O", "qcow2", layers[len(layers)-1], path)
	})
}

// DebianLayers returns the raw disks that led to DebianImage: the bare system,
// and then the same disk after each of the Applications was installed on it.
// The files are shared and must not be changed.
func DebianLayers(ctx context.Context) ([]string, error) {
	image, err := DebianImage(ctx)
	if err != nil {
		return nil, err
	}
	return layerPaths(filepath.Dir(image)), nil
}

func layerPaths(dir string) []string {
	paths := []string{filepath.Join(dir, "base.img")}
	for _, application := range Applications {
		paths = append(paths, filepath.Join(dir, application.Name+".img"))
	}
	return paths
}

func buildLayers(ctx context.Context, dir string, layers []string) error {
	tree, downloads := filepath.Join(dir, "tree"), filepath.Join(dir, "downloads")
	defer os.RemoveAll(downloads)
	defer os.RemoveAll(tree)
	if err := bootstrap(ctx, tree, downloads); err != nil {
		return err
	}
	commandLine := "root=LABEL=" + rootLabel + " ro console=tty0 console=ttyS0,115200 quiet no_timer_check"
	if err := (disk{tree: tree, size: debianSize, commandLine: commandLine}).write(ctx, layers[0]); err != nil {
		return err
	}
	for i, application := range Applications {
		if err := run(ctx, "cp", "--sparse=always", layers[i], layers[i+1]); err != nil {
			return err
		}
		if err := install(ctx, layers[i+1], filepath.Join(downloads, application.Name), tree); err != nil {
			return err
		}
	}
	return nil
}

// bootstrap makes the bare system in tree, and fetches each application's packages into a folder of downloads.
func bootstrap(ctx context.Context, tree, downloads string) error {
	suite, sources, err := configuredSources(ctx)
	if err != nil {
		return err
	}
	// With a mount namespace of its own, an interrupted mmdebstrap leaves nothing mounted in the tree.
	args := []string{
		"--mount", "mmdebstrap", "--mode=root", "--variant=minbase", "--include=" + system,
		`--customize-hook=mkdir "$1"` + DebianPackages + ` && cd "$1"` + DebianPackages + ` && apt-get download ` + installable,
		`--customize-hook=chroot "$1" passwd --delete root`,
		`--customize-hook=chroot "$1" systemctl mask apt-daily.timer apt-daily-upgrade.timer e2scrub_reap.service fstrim.timer`,
	}
	for _, application := range Applications {
		dir := filepath.Join(downloads, application.Name)
		if err := os.MkdirAll(filepath.Join(dir, "partial"), 0o755); err != nil {
			return err
		}
		args = append(args, fmt.Sprintf(`--customize-hook=APT_CONFIG="$MMDEBSTRAP_APT_CONFIG" apt-get install --yes --download-only -o Dir::Cache::archives=%q %s`,
			dir, application.packages))
	}
	if err := run(ctx, "unshare", append(append(args, suite, tree), sources...)...); err != nil {
		return err
	}
	etc := filepath.Join(tree, "etc")
	return errors.Join(
		os.WriteFile(filepath.Join(etc, "fstab"), []byte("LABEL="+rootLabel+" / ext4 defaults 0 1\n"), 0o644),
		os.WriteFile(filepath.Join(etc, "hostname"), []byte("debian\n"), 0o644),
		// Emulated on a busy machine, a boot outlasts systemd's usual patience, and ends with no login prompt.
		os.WriteFile(filepath.Join(etc, "systemd", "system.conf"), []byte("[Manager]\nDefaultDeviceTimeoutSec=1h\nDefaultTimeoutStartSec=1h\n"), 0o644),
		// These two describe the builder's network.
		os.WriteFile(filepath.Join(etc, "resolv.conf"), nil, 0o644),
		os.WriteFile(filepath.Join(etc, "apt", "sources.list"), nil, 0o644),
	)
}

// install installs the packages of a folder on a disk, which it mounts at mountPoint where only it sees that.
func install(ctx context.Context, disk, packages, mountPoint string) error {
	script := fmt.Sprintf(`mount -o loop,offset=%d "$1" "$3"
		mount --bind "$2" "$3/mnt"; mount --bind /dev "$3/dev"; mount -t proc proc "$3/proc"
		DEBIAN_FRONTEND=noninteractive chroot "$3" sh -c 'apt-get install --yes --no-install-recommends -o DPkg::Options::=--force-unsafe-io /mnt/*.deb'
		umount --recursive "$3"`, RootOffset)
	return run(ctx, "unshare", "--mount", "sh", "-ec", script, "sh", disk, packages, mountPoint)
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
