package display

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
)

// PrepareSound makes the first card that can play the default one, turns its
// volume up, and lets the given user play on it. No microphone is opened to
// that user. It reports whether there is such a card.
func PrepareSound(ctx context.Context, user int) bool {
	// Device 0 is a card's speakers or headphones. Cards with only HDMI have none.
	outputs, _ := filepath.Glob("/dev/snd/pcmC*D0p") // the pattern is valid
	if len(outputs) == 0 {
		return false
	}
	var card int
	_, err := fmt.Sscanf(outputs[0], "/dev/snd/pcmC%d", &card)
	if err == nil {
		// The guest is alone on the card, so nothing needs mixing.
		err = os.WriteFile("/etc/asound.conf", fmt.Appendf(nil, "pcm.!default { type plug slave.pcm \"hw:%d,0\" }\n", card), 0o644)
	}
	for _, device := range []string{outputs[0], fmt.Sprint("/dev/snd/controlC", card)} {
		if err == nil {
			err = os.Chown(device, user, user)
		}
	}
	if err != nil {
		log.Printf("no sound: %v", err)
		return false
	}
	// It also exits with an error when it has used its general method, which is the usual case.
	if err := run(ctx, "alsactl", "--no-ucm", "init", fmt.Sprint(card)); err != nil {
		log.Print(err)
	}
	return true
}
