package host

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/transpart/transpart/freeblocks"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testvm"
)

// stack is volumes that lvm2 and mdadm make on some disks. In its commands,
// $1, $2 and so on are those disks.
type stack struct {
	name        string
	diskMiB     []int64
	create      []string
	assemble    []string
	stop        []string
	filesystems []string
	mirror      string // the md device to scrub
}

const (
	mdCreate = "mdadm --create --quiet --run "
	// There is no udev to make the nodes or to list the devices.
	lvmConfig = `devices { obtain_device_list_from_udev=0 } activation { udev_sync=0 udev_rules=0 monitoring=0 } backup { backup=0 archive=0 }`
)

func raid1(name, device, options string) stack {
	return stack{
		name: name, diskMiB: []int64{40, 42}, mirror: device, filesystems: []string{"/dev/" + device},
		create:   []string{mdCreate + "/dev/" + device + " --level 1 -n 2 " + options + " $1 $2", "mdadm --wait /dev/" + device + " || true"},
		assemble: []string{"mdadm --assemble /dev/" + device + " $1 $2"},
		stop:     []string{"mdadm --stop /dev/" + device},
	}
}

var (
	lvmAcrossDisks = stack{
		name: "lvm", diskMiB: []int64{50, 50}, filesystems: []string{"/dev/mapper/plain-striped", "/dev/mapper/plain-linear"},
		create:   []string{"vgcreate plain $1 $2", "lvcreate -y -n striped -i 2 -I 4M -L 40M plain", "lvcreate -y -n linear -l 100%FREE plain"},
		assemble: []string{"vgchange -ay plain"}, stop: []string{"vgchange -an plain"},
	}
	lvmOnMirror = stack{
		name: "lvm-on-raid1", diskMiB: []int64{50, 50}, mirror: "md1", filesystems: []string{"/dev/mapper/mirrored-home"},
		create: []string{
			"for disk in $1 $2; do echo 'start=2048,type=raid' | sfdisk -q --label gpt $disk; done",
			mdCreate + "/dev/md1 --level 1 -n 2 --metadata 1.2 --bitmap internal ${1}1 ${2}1", "mdadm --wait /dev/md1 || true",
			"vgcreate mirrored /dev/md1", "lvcreate -y -n home -l 100%FREE mirrored",
		},
		assemble: []string{"mdadm --assemble /dev/md1 ${1}1 ${2}1", "vgchange -ay mirrored"},
		stop:     []string{"vgchange -an mirrored", "mdadm --stop /dev/md1"},
	}
	lvmNarrowStripes = stack{
		name: "lvm-narrow-stripes", diskMiB: []int64{26, 26, 26}, filesystems: []string{"/dev/mapper/narrow-data"},
		create:   []string{"vgcreate narrow $1 $2 $3", "lvcreate -y -n data -i 3 -l 100%FREE narrow"},
		assemble: []string{"vgchange -ay narrow"}, stop: []string{"vgchange -an narrow"},
	}
	linear = stack{
		name: "linear", diskMiB: []int64{30, 25}, filesystems: []string{"/dev/md6"},
		create:   []string{mdCreate + "/dev/md6 --level linear -n 2 --metadata 1.2 $1 $2"},
		assemble: []string{"mdadm --assemble /dev/md6 $1 $2"}, stop: []string{"mdadm --stop /dev/md6"},
	}
	// Members of unequal size give a RAID0 several zones.
	raid0 = stack{
		name: "raid0", diskMiB: []int64{20, 36, 44}, filesystems: []string{"/dev/md2"},
		create:   []string{mdCreate + "/dev/md2 --level 0 -n 3 --metadata 1.2 $1 $2 $3"},
		assemble: []string{"mdadm --assemble /dev/md2 $1 $2 $3"}, stop: []string{"mdadm --stop /dev/md2"},
	}
)

func TestLVMAndRAIDSurviveALoan(t *testing.T) {
	lendStacks(t, testvm.Config{}, lvmAcrossDisks, lvmOnMirror, raid0)
}

func TestLongOlderRAIDSurvivesALoan(t *testing.T) {
	testenv.Long(t)
	lendStacks(t, testvm.Config{DefaultKernel: true, Modules: []string{"linear"}}, linear, lvmNarrowStripes, raid1("raid1-0.90", "md3", "--metadata 0.90"), raid1("raid1-1.0", "md4", "--metadata 1.0"),
		raid1("raid1-1.1", "md5", "--metadata 1.1"))
}

// lendStacks makes the stacks the disks of one PC, overwrites all that it
// lends, and lets the owner's tools judge.
func lendStacks(t *testing.T, config testvm.Config, stacks ...stack) {
	var images, devices []string
	disksOf := map[string]string{}
	for _, s := range stacks {
		for i, size := range s.diskMiB {
			device := fmt.Sprintf("/dev/vd%c", 'a'+len(images))
			images, devices = append(images, blankImage(t, fmt.Sprintf("%s.%d.img", s.name, i), size*mib)), append(devices, device)
			disksOf[s.name] += " " + device
		}
	}
	config.Disks, config.Modules = testvm.Disks(images...), append(testvm.BorrowModules("raid0", "raid1"), config.Modules...)
	vm := testvm.Boot(t, config)
	on := func(s stack, commands []string) {
		vm.Run(t, "set --"+disksOf[s.name])
		vm.Run(t, commands...)
	}
	vm.Run(t, "mkdir -p /etc/lvm /run/lock && echo '"+lvmConfig+"' >/etc/lvm/lvm.conf")
	writeOwnerFiles(t, filepath.Join(vm.Share, "files"))
	vm.Run(t, "cp -r /share/files /tmp/files")
	filesystems := 0
	for _, s := range stacks {
		on(s, s.create)
		for _, device := range s.filesystems {
			filesystems++
			vm.Run(t, "/usr/sbin/mke2fs -q -t ext4 -b 4096 -d /tmp/files "+device)
		}
		on(s, s.stop)
	}

	transpart, disks := vm.Install(t, testenv.Binary(t)), strings.Join(devices, " ")
	lending := 0
	for _, volume := range parseReport(t, vm.Run(t, transpart+" scan --json "+disks)).Volumes {
		if volume.Type == "ext4" && volume.Verdict == freeblocks.Lend && volume.FreeBytes > 16*mib {
			lending++
		} else {
			t.Logf("not lending: %+v", volume)
		}
	}
	if lending != filesystems {
		t.Fatalf("%d of %d filesystems lend", lending, filesystems)
	}
	before := hashes(t, images...)
	t.Log(vm.Run(t, transpart+" borrow --min-size 64M --swap 0 "+disks))
	overwriteBorrowed(t, vm)
	vm.Run(t, transpart+" release")
	for i, after := range hashes(t, images...) {
		if after == before[i] {
			t.Errorf("%s lent nothing", filepath.Base(images[i]))
		}
	}

	for _, s := range stacks {
		on(s, s.assemble)
		if s.mirror != "" {
			scrub(t, vm, s.mirror)
		}
		for _, device := range s.filesystems {
			vm.Run(t, "e2fsck -fn "+device, "mount -t ext4 -o ro "+device+" /mnt", "/usr/bin/diff -r -x lost+found /tmp/files /mnt", "umount /mnt")
		}
	}
}

func scrub(t *testing.T, vm *testvm.VM, array string) {
	t.Helper()
	state := vm.Run(t, "cd /sys/block/"+array+"/md", "echo check >sync_action",
		"until dmesg | grep -q '"+array+": .*check done' && grep -q idle sync_action; do usleep 100000; done", "echo $(cat degraded mismatch_cnt)")
	if state != "0 0" {
		t.Errorf("%s has these missing members and mismatches: %s", array, state)
	}
}

func writeOwnerFiles(t *testing.T, dir string) {
	t.Helper()
	if err := os.Mkdir(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	random := rand.NewChaCha8([32]byte{1})
	for i, size := range []int{100, 70_000, 900_000, 5 * mib} {
		content := make([]byte, size)
		_, _ = random.Read(content) // never fails
		if err := os.WriteFile(filepath.Join(dir, fmt.Sprint("file", i)), content, 0o644); err != nil {
			t.Fatal(err)
		}
	}
}
