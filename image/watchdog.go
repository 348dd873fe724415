package image

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/transpart/transpart/internal/stick/emulatedpc"
)

const (
	// answerLimit is how long a PC may take to open its menu once it is told to stop.
	answerLimit = time.Minute
	// savingLimit is how long a PC that saves may go without printing or using a drive.
	savingLimit = 5 * time.Minute
	// worryAfter is the silence after which the user is offered a way out.
	worryAfter = 10 * time.Second
)

var errStuck = errors.New("the emulated PC was stuck, so its power was cut: the stick keeps the last checkpoint, and the next start offers it")

// watchdog decides when a PC that was told to stop will not. It never gives up
// on a save that makes progress, however impatient the user is.
type watchdog struct {
	saving <-chan struct{} // closed once the PC has begun to save
	moves  <-chan struct{} // gets a value when the PC has done something
	insist <-chan os.Signal
	tell   func(string)
}

// stuck returns true when it gives up, and false when ctx ends first.
func (w watchdog) stuck(ctx context.Context) bool {
	// A guest that still prints and writes says nothing about the menu.
	var moves <-chan struct{}
	limit, worried := answerLimit, false
	for timer := time.NewTimer(worryAfter); ; {
		select {
		case <-ctx.Done():
			return false
		case <-w.saving:
			w.saving, moves, limit, worried = nil, w.moves, savingLimit, false
			timer.Reset(worryAfter)
		case <-moves:
			worried = false
			timer.Reset(worryAfter)
		case <-w.insist:
			if worried {
				return true
			}
		case <-timer.C:
			if worried {
				return true
			}
			worried = true
			timer.Reset(limit - worryAfter)
			w.tell(fmt.Sprintf("The PC shows no progress. Unless it goes on, its power is cut in %s or at the next signal, and work since the last checkpoint is lost.", limit-worryAfter))
		}
	}
}

// watch cuts the power of a PC that gets stuck once ctx has ended. The function
// that it returns ends the watch, and reports whether that happened.
func (t Trial) watch(ctx context.Context, pc *emulatedpc.PC, saving <-chan struct{}) (wasStuck func() bool) {
	watching, stop := context.WithCancel(context.WithoutCancel(ctx))
	verdict := make(chan bool, 1)
	cancel := context.AfterFunc(ctx, func() {
		moves := make(chan struct{}, 1)
		go reportMoves(pc, moves)
		stuck := watchdog{saving, moves, t.Signals, t.Tell}.stuck(watching)
		if verdict <- stuck; stuck {
			pc.CutPower()
		}
	})
	return func() bool {
		stop()
		return !cancel() && <-verdict
	}
}

// reportMoves ends with the PC.
func reportMoves(pc *emulatedpc.PC, moves chan<- struct{}) {
	for before := int64(0); ; time.Sleep(time.Second) {
		count, err := pc.Activity()
		if err != nil {
			return
		}
		if count != before && len(moves) == 0 {
			moves <- struct{}{}
		}
		before = count
	}
}
