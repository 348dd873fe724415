// Package bytesize reads and prints amounts of bytes the way people type them.
package bytesize

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
)

// Size is an amount of bytes.
type Size int64

// The units are powers of 1024.
const (
	KiB = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

const prefixes = "KMGT"

var spelling = regexp.MustCompile(`^(\d+(?:\.\d+)?)\s*(?:([KMGT])(?:I?B)?|B)?$`)

// Parse reads "4096", "512M", "1.5G", "2 GiB" and the like, in any letter case.
func Parse(text string) (Size, error) {
	parts := spelling.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text)))
	if parts == nil {
		return 0, fmt.Errorf("%q is not a size: give bytes, or a number with K, M, G or T, such as 512M", text)
	}
	amount, _ := new(big.Rat).SetString(parts[1]) // the pattern admits only decimals
	if parts[2] != "" {
		amount.Mul(amount, big.NewRat(KiB<<(10*strings.Index(prefixes, parts[2])), 1))
	} else if !amount.IsInt() {
		return 0, fmt.Errorf("%q is a fraction of a byte: add a unit, such as %sG", text, parts[1])
	}
	whole := new(big.Int).Quo(amount.Num(), amount.Denom())
	if !whole.IsInt64() {
		return 0, fmt.Errorf("%q is too large: sizes end below 8388608T", text)
	}
	return Size(whole.Int64()), nil
}

// UnmarshalText lets flags and settings files hold a Size.
func (s *Size) UnmarshalText(text []byte) error {
	parsed, err := Parse(string(text))
	if err != nil {
		return err
	}
	*s = parsed
	return nil
}

// String rounds to one decimal, for people: "512 MiB", "1.5 GiB".
func (s Size) String() string {
	if -KiB < s && s < KiB {
		return fmt.Sprintf("%d B", int64(s))
	}
	amount, unit := float64(s)/KiB, 0
	for unit < len(prefixes)-1 && max(amount, -amount) >= 1023.95 {
		amount /= KiB
		unit++
	}
	return fmt.Sprintf("%s %ciB", strings.TrimSuffix(fmt.Sprintf("%.1f", amount), ".0"), prefixes[unit])
}
