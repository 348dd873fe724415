package qemu

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"time"
)

// SetClock has the guest agent behind channel set the guest's clock. It waits
// for an agent until the channel is closed, and only then reads the time, so
// that an agent which starts late gets no stale one.
func SetClock(channel io.ReadWriter) error {
	id := rand.Int32()
	if _, err := fmt.Fprintf(channel, `{"execute":"guest-sync","arguments":{"id":%d}}`+"\n", id); err != nil {
		return err
	}
	// Answers to an earlier session may come first.
	for lines := bufio.NewScanner(channel); lines.Scan(); {
		var answer struct{ Return int32 }
		if json.Unmarshal(lines.Bytes(), &answer) == nil && answer.Return == id {
			_, err := fmt.Fprintf(channel, `{"execute":"guest-set-time","arguments":{"time":%d}}`+"\n", time.Now().UnixNano())
			return err
		}
	}
	return io.ErrUnexpectedEOF
}
