package move_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/transpart/transpart/initramfs/internal/journal"
	"github.com/transpart/transpart/initramfs/internal/move"
	"github.com/transpart/transpart/initramfs/internal/task"
	"github.com/transpart/transpart/initramfs/internal/ui"
	"github.com/transpart/transpart/internal/runner"
	"github.com/transpart/transpart/internal/stick/dialog"
	"github.com/transpart/transpart/internal/testing/testenv"
	"github.com/transpart/transpart/internal/testing/teststep"
	"github.com/transpart/transpart/isr/migrate"
	"github.com/transpart/transpart/isr/session"
)

// withheld is what a crash would leave on the stick of a line that is logged while a guest may be arriving.
type withheld struct {
	teststep.Network
	log func()
}

func (w withheld) Addresses() []string {
	w.log()
	return w.Network
}

func TestGuestsNameIsNotLoggedBeforeItIsKnown(t *testing.T) {
	var records strings.Builder
	kept := &journal.Journal{Records: &records, Names: t.TempDir() + "/names"}
	person := teststep.NewScreen(t, teststep.Script{{ID: dialog.Waiting, Say: dialog.PowerOff}})
	mover := move.Mover{
		UI: ui.UI{Dialog: person.Dialog}, Undo: &task.Undo{}, Journal: kept, Listen: "127.0.0.1:0",
		Network: withheld{teststep.Network{"10.0.0.2", "10.0.1.2"}, sync.OnceFunc(func() { fmt.Fprint(kept, "diary cannot be saved") })},
	}
	defer mover.Undo.Run()
	if _, err := mover.Receive(testenv.Context(t), runner.Config{Store: teststep.NewStore(t, t.TempDir())}, migrate.Destination{Cache: session.Cache{Dir: t.TempDir()}}); !ui.Left(err) {
		t.Errorf("switching off gave %v", err)
	}
	person.Expect(dialog.Waiting, "10.0.0.2 or 10.0.1.2", "Pairing code")
	fmt.Fprint(kept, "afterwards")
	if public := kept.Public(records.String()); public != "transpart: (withheld)\r\ntranspart: afterwards\r\n" {
		t.Errorf("the log is %q", public)
	}
}
