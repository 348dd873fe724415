package migrate

import (
	"crypto/rand"
	"fmt"
	"strings"
)

// A pairing code has 50 bits in Crockford's base 32, which has no letters that look like others.
const (
	codeDigits = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	codeLength = 10
)

// NewCode returns a pairing code, such as "7K2MX-Q94TD", to be used once in place of a passphrase.
func NewCode() string {
	code := make([]byte, codeLength)
	rand.Read(code)
	for i, b := range code {
		code[i] = codeDigits[int(b)%len(codeDigits)]
	}
	return grouped(string(code))
}

func grouped(code string) string { return code[:codeLength/2] + "-" + code[codeLength/2:] }

// ParseCode returns a typed pairing code as NewCode gave it.
func ParseCode(typed string) (string, error) {
	code := strings.NewReplacer("-", "", "O", "0", "I", "1", "L", "1").Replace(strings.Join(strings.Fields(strings.ToUpper(typed)), ""))
	if len(code) != codeLength || strings.Trim(code, codeDigits) != "" {
		return "", fmt.Errorf("a pairing code has %d letters and digits, such as 7K2MX-Q94TD: type the one that the receiving PC shows", codeLength)
	}
	return grouped(code), nil
}
