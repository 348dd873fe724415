package testguest

import (
	"context"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/transpart/transpart/internal/testing/testenv"
)

func TestGuestBootsAndAnswers(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	image, err := Image(ctx)
	if err != nil {
		t.Fatal(err)
	}
	disk := filepath.Join(t.TempDir(), "disk.img")
	testenv.Run(t, "cp", "--sparse=always", image, disk)
	console, err := Boot(ctx, disk, Memory)
	if err != nil {
		t.Fatal(err)
	}
	defer console.Close()
	if err := console.Ready(ctx); err != nil {
		t.Fatal(err)
	}
	if got, err := console.Run(ctx, `awk '$2 == "/" { print $1, $3 }' /proc/mounts`); err != nil || got != "/dev/vda1 ext4" {
		t.Errorf("the root is %q, %v", got, err)
	}
	if _, err := console.Run(ctx, "(exit 3)"); err == nil || !strings.Contains(err.Error(), "exited with 3") {
		t.Errorf("a failed command gave %v", err)
	}
	if !strings.Contains(console.Transcript(), Banner) {
		t.Errorf("no banner in:\n%s", console.Transcript())
	}
	if err := console.PowerOff(); err != nil {
		t.Error(err)
	}
}
