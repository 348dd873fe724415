package host

import (
	"context"
	"fmt"
	"net"
	"regexp"
	"strings"
	"testing"

	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/testing/hostfixture"
	"github.com/transpart/transpart/internal/testing/testcli"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststick"
)

func freePort(t *testing.T) int {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	return listener.Addr().(*net.TCPAddr).Port
}

func TestLongGuestMovesBetweenTwoPCs(t *testing.T) {
	testenv.Long(t)
	// Each PC is alone on its network, but for a tunnel from the first to the second.
	const tunnel = "10.0.2.100"
	port := freePort(t)
	boot := func(kind hostfixture.Kind, settings, forward string) (testcli.Store, *hostfixture.Disk, *teststick.PC) {
		stick, disk := teststick.New(t), ownersDisk(t, hostfixture.Volume{Kind: kind, Size: 1200 * mib, Files: 20})
		configure(t, stick.Path, settings)
		return stick, disk, teststick.Boot(t, emulatedpc.Config{
			Stick: stick.Path, Disks: []emulatedpc.Disk{{Path: disk.Path}}, Network: "user,model=virtio-net-pci,restrict=on," + forward,
		})
	}
	firstStick, firstDisk, first := boot(hostfixture.Ext4, "",
		fmt.Sprintf("guestfwd=tcp:%s:7410-cmd:%s - TCP:127.0.0.1:%d", tunnel, testenv.Tool(t, "socat"), port))
	// A parcel that is not there brings up the list, which has the choice to receive.
	secondStick, secondDisk, second := boot(hostfixture.NTFS, `parcel = "another"`, fmt.Sprintf("hostfwd=tcp:127.0.0.1:%d-:7410", port))
	second.Say(dialog.Passphrase, testcli.Passphrase)
	second.Say(dialog.Parcel, dialog.Receive)
	second.Say(dialog.Consent, dialog.Borrow)
	first.Run(nil)
	sum := first.Guest("thought=carried; head -c 3000000 /dev/urandom | tee /root/work | md5sum; sync")[:32]
	first.Guest(churn)
	var shown []string
	for shown == nil {
		shown = regexp.MustCompile(`Address: 10\.0\.2\.15\s+Pairing code: (\S+)`).FindStringSubmatch(second.See(dialog.Waiting))
	}
	move := func(codes ...string) {
		first.Must(func(ctx context.Context) error { return first.Choose(ctx, dialog.Move) })
		first.Say(dialog.MoveAddress, tunnel)
		for _, code := range codes {
			first.Say(dialog.MoveCode, code)
		}
	}

	move("too short", "00000-00000")
	wantIn(t, first.Say(dialog.Notice, ""), "not the other PC's pairing code")
	first.See(dialog.Running)
	move(strings.ToLower(shown[1]))
	first.Must(func(ctx context.Context) error {
		last, err := first.Finish(ctx)
		wantIn(t, strings.Join(last.Text, "\n"), "moved to "+tunnel)
		return err
	})
	second.Run(nil)
	wantIn(t, second.Guest("echo $thought; echo 3 >/proc/sys/vm/drop_caches; md5sum /root/work"), "carried", sum)
	second.Save()

	must(t, firstDisk.Check(t.Context()))
	must(t, secondDisk.Check(t.Context()))
	wantIn(t, firstStick.Run("log", teststick.Parcel), "moved to "+tunnel)
	wantIn(t, secondStick.Run("log", teststick.Parcel), "suspend")
	secondStick.Run("verify")
}
