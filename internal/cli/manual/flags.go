package manual

import (
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/transpart/transpart/internal/base/bytesize"
)

// DescribeFlags has the help of every flag end with its choices and its
// default, in the same words, and name its value instead of showing the default there.
func DescribeFlags(parser *kong.Kong) error {
	return kong.Visit(parser.Model, func(node kong.Visitable, next kong.Next) error {
		if flag, ok := node.(*kong.Flag); ok && !flag.IsBool() {
			describe(flag)
		}
		return next(nil)
	})
}

func describe(flag *kong.Flag) {
	if words := choices(flag.Value, ""); words != nil {
		flag.Help += fmt.Sprintf(" One of: %s.", strings.Join(words, ", "))
	}
	if flag.Default != "" {
		flag.Help += fmt.Sprintf(" The default is %s.", flag.Default)
	}
	if flag.PlaceHolder != "" {
		return
	}
	switch flag.Target.Type() {
	case reflect.TypeFor[bytesize.Size]():
		flag.PlaceHolder = "SIZE"
	case reflect.TypeFor[time.Duration]():
		flag.PlaceHolder = "TIME"
	case reflect.TypeFor[int]():
		flag.PlaceHolder = "N"
	case reflect.TypeFor[string]():
		flag.PlaceHolder = "MODE"
	}
}
