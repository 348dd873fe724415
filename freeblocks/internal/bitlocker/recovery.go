package bitlocker

import (
	"bytes"
	"crypto/sha256"
	"math"
	"regexp"
	"slices"
	"unicode"

	"github.com/transpart/transpart/freeblocks/internal/volume"
)

const recoveryGroups, groupDigits = 8, 6

// savedKey finds the key in the text file that Windows offers to save.
var savedKey = regexp.MustCompile(`\b\d{6}(-\d{6}){7}\b`)

// parseRecoveryKey returns the 16 bytes of a recovery key, or what is mistyped
// in one. It returns neither for a secret that does not look like one.
func parseRecoveryKey(secret []byte) (key []byte, mistake error) {
	const length, tolerance = recoveryGroups * groupDigits, 8
	if saved := savedKey.Find(secret); saved != nil {
		secret = saved
	}
	groups := bytes.FieldsFunc(secret, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Dash, r) })
	joined := bytes.Join(groups, nil)
	defer clear(joined)
	var digits int
	for _, c := range joined {
		if isDigit(c) {
			digits++
		}
	}
	switch {
	case digits < length-tolerance || len(joined) > length+tolerance:
		return nil, nil
	case len(joined) == length:
		groups = slices.Collect(slices.Chunk(joined, groupDigits))
	case len(groups) != recoveryGroups:
		return nil, volume.Refuse(volume.Encrypted, "This volume is encrypted with BitLocker, and the recovery key that was given has %d characters, not %d. Type it again.", len(joined), length)
	}
	key = make([]byte, 0, 2*recoveryGroups)
	for i, group := range groups {
		value, valid := parseGroup(group)
		if !valid {
			clear(key)
			return nil, volume.Refuse(volume.Encrypted, "This volume is encrypted with BitLocker, and group %d of the recovery key is mistyped. Check that group, and type the key again.", i+1)
		}
		key = le.AppendUint16(key, value)
	}
	return key, nil
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// parseGroup relies on each group being 11 times its value.
func parseGroup(group []byte) (uint16, bool) {
	var n int
	for _, c := range group {
		if !isDigit(c) {
			return 0, false
		}
		n = 10*n + int(c-'0')
	}
	return uint16(n / 11), len(group) == groupDigits && n%11 == 0 && n/11 <= math.MaxUint16
}

// hashRecoveryKey returns nil for what is no recovery key.
func hashRecoveryKey(secret []byte) []byte {
	key, _ := parseRecoveryKey(secret)
	if key == nil {
		return nil
	}
	defer clear(key)
	sum := sha256.Sum256(key)
	return sum[:]
}

// lastMistake says what is mistyped in the latest secret that looks like a recovery key.
func lastMistake(secrets [][]byte) error {
	for _, secret := range slices.Backward(secrets) {
		if key, mistake := parseRecoveryKey(secret); key != nil || mistake != nil {
			clear(key)
			return mistake
		}
	}
	return nil
}
