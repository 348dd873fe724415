package kiosk_test

import (
	"bufio"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/testing/testserver"
	"github.com/transpart/transpart/internal/testing/teststick"
	"github.com/transpart/transpart/isr/server"
)

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// guestLab has the small guest as desk, with a file /lesson of the given content.
func guestLab(t *testing.T, lesson []byte) lab {
	testenv.Long(t)
	teststick.Binary(t)
	guest, err := testguest.Image(t.Context())
	must(t, err)
	image := filepath.Join(t.TempDir(), "guest.img")
	testenv.Run(t, "cp", "--sparse=always", guest, image)
	testenv.Run(t, "debugfs", "-w", "-R", "write "+writeFile(t, lesson)+" lesson", fmt.Sprint(image, "?offset=", testguest.RootOffset))
	l := newLab(t)
	l.Run("import", "--memory", testguest.Memory, "desk", image)
	return l
}

// serve starts the real command on the loopback address, and returns its URL there.
func (l lab) serve(flags ...string) string {
	cmd := l.Command("serve", append(flags, "--listen", "127.0.0.1:0")...)
	cmd.Env, cmd.SysProcAttr = []string{}, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	said, err := cmd.StderrPipe()
	must(l.t, err, cmd.Start())
	l.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	line, err := bufio.NewReader(said).ReadString('\n')
	must(l.t, err)
	expect(l.t, line, "Serving")
	return regexp.MustCompile(`https?://[\d.:]+`).FindString(line)
}

func sentBytes(t *testing.T, url string) float64 {
	response, err := (&http.Client{Timeout: time.Minute}).Get(url + "/metrics")
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	_, rest, _ := strings.Cut(string(text), "\ntranspart_sent_bytes_total ")
	sent, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
	must(t, err)
	return sent
}

// network has nothing on it but DHCP, TFTP if asked for, and the server at serverAddress.
func network(t *testing.T, url, boot, card string) []string {
	_, address, _ := strings.Cut(url, "://")
	return []string{
		"-netdev", fmt.Sprintf("user,id=lab,restrict=on,ipv6=off,net=192.0.2.0/24,guestfwd=tcp:%s-cmd:%s -b 65536 - TCP:%s%s", serverAddress, testenv.Tool(t, "socat"), address, boot),
		"-device", "virtio-net-pci,netdev=lab" + card,
	}
}

// ownersDisk is an ext4 that the owner keeps adding to.
type ownersDisk struct {
	t     *testing.T
	path  string
	files map[string][]byte
}

const ownersBlocks = 1500 * bytesize.MiB / 4096

func newOwnersDisk(t *testing.T) ownersDisk {
	d := ownersDisk{t, filepath.Join(t.TempDir(), "disk.img"), map[string][]byte{}}
	testenv.Run(t, "mke2fs", "-q", "-t", "ext4", "-b", "4096", d.path, fmt.Sprint(ownersBlocks))
	d.add("first", 3<<20)
	return d
}

func (d ownersDisk) do(request string) string {
	return testenv.Run(d.t, "debugfs", "-w", "-R", request, d.path)
}

func (d ownersDisk) add(name string, size int) {
	d.files[name] = noise(byte(len(d.files)+1), size)
	d.do("write " + writeFile(d.t, d.files[name]) + " " + name)
}

func (d ownersDisk) number(text, pattern string) int {
	number, err := strconv.Atoi(regexp.MustCompile(pattern).FindStringSubmatch(text)[1])
	must(d.t, err)
	return number
}

// addAtEnd puts a file into the disk's last mebibyte, where the warm chunks begin.
func (d ownersDisk) addAtEnd(name string) {
	const mebibyte = 256
	d.do("write /dev/null filler")
	d.do(fmt.Sprint("fallocate filler 0 ", d.number(d.do("stats -h"), `Free blocks: +(\d+)`)-mebibyte+8))
	d.add(name, 800<<10)
	d.do("rm filler")
	if block := d.number(d.do("bmap "+name+" 100"), `(\d+)`); block < ownersBlocks-mebibyte {
		d.t.Fatalf("%s lies at block %d", name, block)
	}
}

func (d ownersDisk) check() {
	testenv.Run(d.t, "e2fsck", "-f", "-n", d.path)
	for name, want := range d.files {
		if testenv.Run(d.t, "debugfs", "-R", "cat "+name, d.path) != string(want) {
			d.t.Fatalf("the owner's file %s has changed", name)
		}
	}
}

// unattended waits for the guest's shell, and answers nothing on the way.
func unattended(pc *teststick.PC) (guest func(command string) string) {
	pc.See(dialog.Running)
	console := testguest.NewConsole(pc.Serial())
	pc.Must(console.Ready)
	return func(command string) (output string) {
		pc.Must(func(ctx context.Context) (err error) {
			output, err = console.Run(ctx, command)
			return err
		})
		return output
	}
}

// skipVideoMenu saves the 30 s for which a kernel waits when it is asked for graphics on a PC with no card.
func skipVideoMenu(pc *teststick.PC) {
	pc.Must(func(ctx context.Context) (err error) {
		for ; err == nil && pc.Log() == ""; time.Sleep(time.Second) {
			_, err = pc.Monitor("sendkey spc")
			err = errors.Join(err, ctx.Err())
		}
		return err
	})
}

func choose(pc *teststick.PC, key string) {
	pc.Must(func(ctx context.Context) error { return pc.Choose(ctx, key) })
}

// awaitEnd returns once the emulator has ended, which it also does in place of a restart.
func awaitEnd(t *testing.T, pc *teststick.PC, lastWords string) {
	pc.Must(pc.Wait)
	expect(t, pc.Log(), "reboot: "+lastWords)
	if log := pc.Log(); strings.Contains(log, "transpart: finishing:") || strings.Contains(log, "transpart: failure:") {
		t.Fatal("the session did not end in good order")
	}
}

func TestLongWarmPCBootsFromTheNetworkTwice(t *testing.T) {
	lesson := noise(0, 12<<20)
	l, boot, disk := guestLab(t, lesson), t.TempDir(), newOwnersDisk(t)
	l.Run("netboot", l.asKiosk("--out", boot, "--warm", "200M")...)
	url := l.serve("--boot", boot)
	var system float64 // which no PC keeps
	for _, name := range []string{layout.KernelFile, layout.InitramfsFile} {
		info, err := os.Stat(filepath.Join(boot, name))
		must(t, err)
		system += float64(info.Size())
	}
	session := func(use func(pc *teststick.PC, guest func(string) string)) (fetched float64) {
		began := sentBytes(t, url)
		pc := teststick.Boot(t, emulatedpc.Config{
			Disks:   []emulatedpc.Disk{{Path: disk.path}},
			Options: network(t, url, ",bootfile="+labURL+"/boot/"+layout.IPXEScript, ",bootindex=0"),
		})
		skipVideoMenu(pc)
		guest := unattended(pc)
		expect(t, guest("md5sum /lesson"), fmt.Sprintf("%x", md5.Sum(lesson)))
		use(pc, guest)
		disk.check()
		fetched = sentBytes(t, url) - began - system
		t.Logf("the server sent %v of system and %v of store; %s", bytesize.Size(system), bytesize.Size(fetched), regexp.MustCompile(`found .* warm chunks`).FindString(pc.Log()))
		return fetched
	}

	first := session(func(pc *teststick.PC, guest func(string) string) {
		guest("yes a private change | head -c 1000000 >/root/private; sync")
		must(t, pc.Answer("reboot -f"))
		awaitEnd(t, pc, "Restarting system")
	})
	if count := testenv.Run(t, "sh", "-c", `grep -c -a -F "a private change" "$0" || true`, disk.path); count != "0\n" {
		t.Errorf("the owner's disk has the private change %s times", count)
	}
	disk.add("second", 60<<20)
	disk.addAtEnd("third")
	disk.check()

	second := session(func(pc *teststick.PC, guest func(string) string) {
		expect(t, guest("ls /root/private 2>&1; true"), "No such file")
		pc.Save() // as `transpart try` ends a session
		awaitEnd(t, pc, "Power down")
	})
	if first < float64(len(lesson)) || second >= first/10 {
		t.Errorf("the second boot fetched %.1f%% of the first", 100*second/first)
	}
}

func TestLongSecureBootKioskKeepsChangesOnTheUsersStick(t *testing.T) {
	l, boot := guestLab(t, []byte("the lesson")), t.TempDir()
	l.Run("netboot", l.asKiosk("--out", boot, "--changes", "keep")...)
	own := newLab(t)
	own.Import("other", noise(1, 1<<20))
	stick := testcli.New(t, filepath.Join(t.TempDir(), "stick.img"))
	own.Run("stick", "--out", stick.Path, "--size", "2G")
	url := l.serve()

	pc := teststick.Boot(t, emulatedpc.Config{
		Firmware: emulatedpc.SecureBoot, Stick: stick.Path,
		Options: network(t, url, ",tftp="+boot+",bootfile=bootx64.efi", ",bootindex=0,romfile="),
	})
	pc.See(dialog.FindStick) // which only a PC that has booted from the network asks at once
	pc.Say(dialog.Passphrase, testcli.Passphrase)
	guest := unattended(pc)
	guest("cat /lesson >/root/answer; echo ' is learned' >>/root/answer; sync")
	pc.Save()
	expect(t, pc.Log(), "Secure boot enabled")

	stick.Run("verify")
	expect(t, stick.Run("log", "desk-mine"), "from desk@1", "suspended")
	exported := filepath.Join(t.TempDir(), "guest.img")
	stick.Run("export", "desk-mine", exported)
	root := fmt.Sprint(exported, "?offset=", testguest.RootOffset)
	testenv.Run(t, "sh", "-c", testenv.Tool(t, "e2fsck")+` -p -E journal_only "$0" || true`, root)
	expect(t, testenv.Run(t, "debugfs", "-R", "cat /root/answer", root), "the lesson is learned")
	if log := l.Run("log", "desk"); strings.Contains(log, "suspended") {
		t.Errorf("the lab's parcel has changed:\n%s", log)
	}
}

func TestLongKioskStickWaitsForItsServerAndCanBePulled(t *testing.T) {
	l, stick := guestLab(t, []byte("the lesson")), filepath.Join(t.TempDir(), "stick.img")
	testenv.Run(t, teststick.Binary(t), "stick", "--empty", "--out", stick, "--size", "420M")
	teststick.Configure(t, stick, l.Run("kiosk", l.asKiosk("--url", "https://"+serverAddress)...))
	certificate := testserver.NewCertificate(t, "192.0.2.100")
	testenv.Run(t, "mcopy", "-i", teststick.BootPartition(stick), certificate.File, "::"+layout.AuthorityFile)
	late := testserver.Serve(t, l.Path, server.Options{TLS: certificate.Config})
	late.Stop()

	pc := teststick.Boot(t, emulatedpc.Config{Stick: stick, Options: network(t, late.URL, "", ",romfile=")})
	pc.See(dialog.Connecting)
	must(t, pc.PullStick())
	pc.Must(func(ctx context.Context) error { return pc.AwaitLog(ctx, "waiting for the server") })
	late.Start()
	expect(t, pc.See(dialog.NothingToLend), "straight from the server")
	expect(t, unattended(pc)("cat /lesson; echo"), "the lesson")
	choose(pc, dialog.Restart)
	awaitEnd(t, pc, "Restarting system")
}

func TestLongPXEUnderABIOSRefusesAKeyThatWrites(t *testing.T) {
	l, boot := guestLab(t, []byte("the lesson")), t.TempDir()
	l.Run("netboot", l.asKiosk("--out", boot)...)
	// The admin then gives the kiosks' passphrase the right to write.
	l.key("remove", "kiosk")
	l.key("add", "--new-passphrase-file", l.reader[1], "kiosk")

	pc := teststick.Boot(t, emulatedpc.Config{Options: network(t, l.serve(), ",tftp="+boot+",bootfile=bios.0", ",bootindex=0")})
	expect(t, pc.Say(dialog.Failure, dialog.PowerOff), "could change it")
	pc.Must(pc.Wait)
	expect(t, pc.Log(), "reboot: Power down")
}
