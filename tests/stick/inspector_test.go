package stick_test

import (
	"bytes"
	"context"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/u-root/u-root/pkg/cpio"

	"github.com/transpart/transpart/internal/stick/emulatedpc"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/testing/testguest"
	"github.com/transpart/transpart/internal/testing/teststick"
	"github.com/transpart/transpart/internal/tools/debian"
)

// inspectorInit leaves a root shell on the third serial port, and becomes the appliance.
const inspectorInit = `#!/inspector/busybox sh
/inspector/busybox --install -s /inspector
(until [ -c /dev/ttyS2 ]; do /inspector/sleep 1; done; PATH=/inspector exec /inspector/setsid -c sh <>/dev/ttyS2 >&0 2>&0) &
exec /init
`

// inspected is a PC in which a test can look at the appliance from inside.
type inspected struct {
	person
	shell *testguest.Console
}

// bootInspected starts the stick's own kernel and initramfs without its boot loader, with busybox added.
func bootInspected(t *testing.T, config emulatedpc.Config) *inspected {
	t.Helper()
	boot := filepath.Join(filepath.Dir(teststick.Binary(t)), "../share/transpart", layout.SystemBoot)
	files, err := debian.Unpack(t.Context(), "busybox-static")
	must(t, err)
	unmerged, _ := filepath.Glob(filepath.Join(files, "bin/busybox"))
	merged, _ := filepath.Glob(filepath.Join(files, "usr/bin/busybox"))
	busybox, errBusybox := os.ReadFile(append(unmerged, merged...)[0])
	initramfs, errInitramfs := os.ReadFile(filepath.Join(boot, layout.InitramfsFile))
	var archive bytes.Buffer
	writer := cpio.Newc.Writer(&archive)
	must(t, errBusybox, errInitramfs, cpio.WriteRecords(writer, []cpio.Record{
		cpio.Directory("inspector", 0o755), cpio.CharDev("dev/null", 0o666, 1, 3),
		cpio.StaticFile("inspector/busybox", string(busybox), 0o755), cpio.StaticFile("inspector/start", inspectorInit, 0o755),
	}), cpio.WriteTrailer(writer))

	stick, err := os.Open(config.Stick)
	must(t, err)
	defer stick.Close()
	table, err := layout.ReadTable(stick)
	must(t, err)
	dir, err := os.MkdirTemp("", "inspector-") // a socket's path must be short
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	socket := filepath.Join(dir, "shell")
	config.Options = append(config.Options,
		"-kernel", filepath.Join(boot, layout.KernelFile), "-initrd", writeFile(t, archive.String()+string(initramfs)),
		"-append", "rdinit=/inspector/start console=ttyS1 printk.devkmsg=on cryptomgr.notests no_timer_check "+
			layout.SerialParameter+" "+layout.StickParameter+"="+table.Identity().String(),
		"-serial", "unix:"+socket+",server=on,wait=off")
	pc := teststick.Boot(t, config)
	port, err := net.Dial("unix", socket)
	must(t, err)
	t.Cleanup(func() { port.Close() })
	return &inspected{person{pc, t}, testguest.NewConsole(port, port)}
}

// inside runs a command as root beside the appliance.
func (pc *inspected) inside(command string) (output string) {
	pc.t.Helper()
	pc.Must(func(ctx context.Context) (err error) {
		if err = pc.shell.Ready(ctx); err == nil {
			output, err = pc.shell.Run(ctx, command)
		}
		return err
	})
	return output
}
