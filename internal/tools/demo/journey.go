package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/cli/passphrase"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testguest"
)

const (
	secret = "correct horse on a stick"
	parcel = "traveller"
	// stepLimit is far more than any step takes on a busy machine.
	stepLimit = 10 * time.Minute
)

// journey is the demo. Everything goes through the real command.
type journey struct {
	binary, dir string
	out         io.Writer

	windows, linux *hostfixture.Disk
	pc             *trial

	// What the guest had on the first PC.
	marker, process, bootID, checksum string
	count                             int
}

func (j *journey) run(ctx context.Context) error {
	defer func() { j.pc.abort() }()
	began := time.Now()
	steps := []struct {
		title string
		usual time.Duration // on two cores without KVM
		do    func(context.Context) error
	}{
		{"Build a small Linux guest and import it as a parcel", 10 * time.Second, j.importGuest},
		{"Write a stick", 2 * time.Second, j.writeStick},
		{"Make the disks of two PCs, with their owners' files", 2 * time.Second, j.makeDisks},
		{"PC 1 (UEFI, NTFS): boot the stick, borrow free space and boot the guest", 60 * time.Second, j.bootFirstPC},
		{"The guest starts a process and writes files", 10 * time.Second, j.work},
		{"Suspend", 15 * time.Second, j.suspend},
		{"PC 2 (BIOS, ext4 and swap): boot the stick, borrow free space and resume", 30 * time.Second, j.bootSecondPC},
		{"The same process goes on, and the files are there", 10 * time.Second, j.carryOn},
		{"Suspend", 15 * time.Second, j.suspend},
		{"Check both owners' filesystems and files with those filesystems' own tools", 5 * time.Second, j.checkOwners},
		{"Search both PCs and the stick for the guest's marker", 10 * time.Second, j.searchMarker},
	}
	var total time.Duration
	for _, step := range steps {
		total += step.usual
	}
	fmt.Fprintf(j.out, "The demo takes about %.0f minutes on two cores without KVM, and less with it.\n", total.Minutes())
	for i, step := range steps {
		fmt.Fprintf(j.out, "%2d. %s (about %.0f s)\n", i+1, step.title, step.usual.Seconds())
		start := time.Now()
		ctx, stop := context.WithTimeout(ctx, stepLimit)
		err := step.do(ctx)
		stop()
		if err != nil {
			return fmt.Errorf("%s: %w", step.title, err)
		}
		j.say("done in %.1f s", time.Since(start).Seconds())
	}
	fmt.Fprintf(j.out, "The demo passed in %.0f s.\n", time.Since(began).Seconds())
	return nil
}

func (j *journey) say(format string, args ...any) { fmt.Fprintf(j.out, "      "+format+"\n", args...) }

func (j *journey) path(name string) string { return filepath.Join(j.dir, name) }

// command shows a transpart command as a user would type it, and prepares it.
func (j *journey) command(ctx context.Context, args ...string) *exec.Cmd {
	j.say("$ transpart %s", strings.ReplaceAll(strings.Join(args, " "), j.dir+"/", ""))
	cmd := exec.CommandContext(ctx, j.binary, args...)
	cmd.Env = append(os.Environ(), passphrase.Variable+"="+secret)
	return cmd
}

func (j *journey) transpart(ctx context.Context, args ...string) error {
	if output, err := j.command(ctx, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
}

func (j *journey) importGuest(ctx context.Context) error {
	image, err := testguest.Image(ctx)
	if err == nil {
		err = os.Symlink(image, j.path("guest.img"))
	}
	if err != nil {
		return err
	}
	return j.transpart(ctx, "import", "--store", j.path("store"), "--memory", testguest.Memory, parcel, j.path("guest.img"))
}

func (j *journey) writeStick(ctx context.Context) error {
	return j.transpart(ctx, "stick", "--store", j.path("store"), "--out", j.path("stick.img"), "--size", "2G")
}

func (j *journey) makeDisks(ctx context.Context) (err error) {
	j.windows, err = hostfixture.Make(ctx, j.path("pc1.img"), hostfixture.Spec{Table: hostfixture.GPT, Seed: 1, Volumes: []hostfixture.Volume{
		{Kind: hostfixture.EFI, Size: 64 * bytesize.MiB, Label: "SYSTEM"},
		{Kind: hostfixture.NTFS, Size: 3 * bytesize.GiB, Label: "Windows", Files: 100},
	}})
	if err != nil {
		return err
	}
	// Neither volume alone has all that the session can use, so both lend.
	j.linux, err = hostfixture.Make(ctx, j.path("pc2.img"), hostfixture.Spec{Table: hostfixture.MBR, Seed: 2, Volumes: []hostfixture.Volume{
		{Kind: hostfixture.Ext4, Size: 1200 * bytesize.MiB, Label: "linux", Files: 100},
		{Kind: hostfixture.Swap, Size: 512 * bytesize.MiB},
	}})
	return err
}

func (j *journey) bootFirstPC(ctx context.Context) error  { return j.boot(ctx, "uefi", j.windows) }
func (j *journey) bootSecondPC(ctx context.Context) error { return j.boot(ctx, "bios", j.linux) }

// ask runs commands in the guest, and keeps the output of each.
func (j *journey) ask(ctx context.Context, questions ...question) error {
	for _, q := range questions {
		output, err := j.pc.console.Run(ctx, q.command)
		if err != nil {
			return err
		}
		if q.answer != nil {
			*q.answer = output
		}
	}
	return nil
}

type question struct {
	command string
	answer  *string
}

const (
	readBootID   = "cat /proc/sys/kernel/random/boot_id"
	readChecksum = "sha256sum </root/photos"
	// Asking the process for its count shows that it is alive, and remembers.
	readCount = "rm -f /tmp/count; kill -USR1 $counter; until [ -s /tmp/count ]; do sleep 1; done; cat /tmp/count"
)

func (j *journey) work(ctx context.Context) (err error) {
	j.marker = "MARKER-" + rand.Text()
	var count string
	err = j.ask(ctx,
		question{`(trap 'echo $n >/tmp/count' USR1; n=0; while :; do n=$((n+1)); sleep 1; done) & counter=$!`, nil},
		question{"yes " + j.marker + " | head -n 20000 >/root/diary; head -c 8000000 /dev/urandom >/root/photos; sync; sleep 2", nil},
		question{"echo $counter", &j.process}, question{readCount, &count}, question{readBootID, &j.bootID}, question{readChecksum, &j.checksum},
	)
	if err != nil {
		return err
	}
	if j.count, err = strconv.Atoi(count); err == nil {
		j.say("process %s counts in memory, and is at %d", j.process, j.count)
		j.say("/root/diary has %s, and /root/photos the SHA-256 %.16s", j.marker, j.checksum)
	}
	return err
}

func (j *journey) carryOn(ctx context.Context) error {
	var process, count, bootID, checksum, marker string
	err := j.ask(ctx,
		// Without its page cache, the guest must read the files from its disk.
		question{"echo 3 >/proc/sys/vm/drop_caches; sleep 2", nil},
		question{"echo $counter", &process}, question{readCount, &count}, question{readBootID, &bootID},
		question{readChecksum, &checksum}, question{"uniq /root/diary", &marker},
	)
	if err != nil {
		return err
	}
	now, err := strconv.Atoi(count)
	switch {
	case err != nil:
		return err
	case bootID != j.bootID:
		return errors.New("the guest has booted again, not resumed")
	case process != j.process || now <= j.count:
		return fmt.Errorf("process %s was at %d, and now process %s is at %d", j.process, j.count, process, now)
	case checksum != j.checksum || marker != j.marker:
		return fmt.Errorf("the files have changed: the diary has %q, and the photos' SHA-256 is %s", marker, checksum)
	}
	j.say("process %s has counted on from %d to %d", process, j.count, now)
	j.say("/root/diary has %s, and /root/photos the SHA-256 %.16s", marker, checksum)
	return nil
}

func (j *journey) checkOwners(ctx context.Context) error {
	for _, disk := range []*hostfixture.Disk{j.windows, j.linux} {
		if err := disk.Check(ctx); err != nil {
			return err
		}
		j.say("%s is clean, and its %d files are unchanged", filepath.Base(disk.Path), disk.Files())
	}
	return nil
}
