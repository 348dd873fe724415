// Package formats is how a stick's system says which stores it reads.
package formats

import (
	"fmt"
	"strconv"
	"strings"
)

// File lies on the boot partition. The first release has none.
const File = "transpart/store-format"

// Text is the content of File for a system that reads up to that format.
func Text(format int) []byte { return fmt.Appendln(nil, format) }

// Parse undoes Text. Anything else stands for the first release.
func Parse(text string) int {
	format, _ := strconv.Atoi(strings.TrimSpace(text))
	return max(format, 1)
}
