package image

import (
	"context"
	"os"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyAStuckPCLosesItsPower(t *testing.T) {
	const never = time.Hour
	for name, c := range map[string]struct {
		savesAt, movesUntil, insistsAt time.Duration
		want                           time.Duration
	}{
		"no menu":                     {never, 0, never, time.Minute},
		"no menu, but a chatty guest": {never, never, never, time.Minute},
		"the same signal twice":       {never, 0, time.Second, time.Minute},
		"a signal after the warning":  {never, 0, 11 * time.Second, 11 * time.Second},
		"a slow save":                 {20 * time.Second, never, 40 * time.Second, never},
		"a save that stalls":          {time.Second, 10 * time.Minute, never, 15 * time.Minute},
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, stop := context.WithTimeout(t.Context(), never-time.Millisecond)
			defer stop()
			saving, moves, insist := make(chan struct{}), make(chan struct{}, 1), make(chan os.Signal, 1)
			defer time.AfterFunc(c.savesAt, func() { close(saving) }).Stop()
			defer time.AfterFunc(c.insistsAt, func() { insist <- os.Interrupt }).Stop()
			for at := time.Duration(0); at <= c.movesUntil; at += 5 * time.Second {
				defer time.AfterFunc(at, func() {
					if len(moves) == 0 {
						moves <- struct{}{}
					}
				}).Stop()
			}
			began, warned := time.Now(), false
			stuck := watchdog{saving, moves, insist, func(string) { warned = true }}.stuck(ctx)
			if took := time.Since(began).Round(time.Second); took != c.want || stuck != (c.want != never) || !warned {
				t.Errorf("%s: stuck is %v after %s, want %s; warned: %v", name, stuck, took, c.want, warned)
			}
		})
	}
}
