package emulatedpc

import (
	"fmt"
	"image"
	"image/png"
	"os"
	"path/filepath"
	"strings"
	"time"
	"unicode"
)

// keyInterval is a quick typist's. The emulated keyboard drops keys that come
// faster than a busy PC collects them.
const keyInterval = 120 * time.Millisecond

// Press presses keys one after another, each as QEMU's sendkey names it: "ret", "ctrl-alt-esc".
func (pc *PC) Press(keys ...string) error {
	for _, key := range keys {
		if err := pc.do("sendkey " + key + " 20"); err != nil {
			return err
		}
		time.Sleep(keyInterval)
	}
	return nil
}

var keyNames = map[rune]string{' ': "spc", '\n': "ret", '-': "minus", '/': "slash", '.': "dot", '>': "shift-dot", '=': "equal", ';': "semicolon"}

// Type types letters, digits and a little punctuation on a US keyboard.
func (pc *PC) Type(text string) error {
	var keys []string
	for _, r := range text {
		switch name, named := keyNames[r]; {
		case named:
			keys = append(keys, name)
		case unicode.IsUpper(r):
			keys = append(keys, "shift-"+strings.ToLower(string(r)))
		default:
			keys = append(keys, string(r))
		}
	}
	return pc.Press(keys...)
}

// Screenshot returns what the screen shows.
func (pc *PC) Screenshot() (image.Image, error) {
	path := filepath.Join(pc.dir, "screen.png")
	if err := pc.do(fmt.Sprintf("screendump %q -f png", path)); err != nil {
		return nil, err
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return png.Decode(file)
}
