package main

import (
	"fmt"
	"os"
	"reflect"
	"time"

	"github.com/alecthomas/kong"
)

// BeforeReset is laid over cmd/transpart by the test. The parser calls it
// first, so the real command prints its whole grammar, hidden parts included.
func (*commandLine) BeforeReset(parser *kong.Kong) error {
	promiseCommand("transpart", parser.Model.Node)
	os.Exit(0)
	return nil
}

func promiseCommand(name string, node *kong.Node) {
	fmt.Printf("command %s:\n", name)
	for _, alias := range node.Aliases {
		fmt.Printf("command %s: is also %s\n", name, alias)
	}
	for _, flag := range node.Flags {
		promiseValue(name, "--"+flag.Name, flag.Value)
		if flag.Short != 0 {
			fmt.Printf("command %s: --%s is also -%c\n", name, flag.Name, flag.Short)
		}
		for _, variable := range flag.Envs {
			fmt.Printf("command %s: --%s is also $%s\n", name, flag.Name, variable)
		}
		if flag.Name == "json" {
			fmt.Printf("implements %s %s\n", node.Target.Type().Name(), name)
		}
	}
	for i, argument := range node.Positional {
		promiseValue(name, fmt.Sprint("argument ", i+1), argument)
	}
	for _, child := range node.Children {
		promiseCommand(name+" "+child.Name, child)
	}
}

func promiseValue(command, name string, value *kong.Value) {
	fmt.Printf("command %s: %s takes %s\n", command, name, promisedKind(value.Target.Type()))
	if value.Required {
		fmt.Printf("command %s: needs %s\n", command, name)
	}
	if value.HasDefault {
		fmt.Printf("command %s: %s is %q by default\n", command, name, value.Default)
	}
	if value.Enum != "" {
		for _, choice := range value.EnumSlice() {
			fmt.Printf("command %s: %s can be %q\n", command, name, choice)
		}
	}
}

func promisedKind(t reflect.Type) string {
	switch {
	case t.Kind() == reflect.Pointer:
		return promisedKind(t.Elem())
	case t.Kind() == reflect.Slice:
		return promisedKind(t.Elem()) + ", repeatedly"
	case t.Kind() == reflect.Bool:
		return "nothing"
	case t == reflect.TypeFor[time.Duration]():
		return "a time"
	case t.Name() == "Size":
		return "a size"
	case t.Kind() == reflect.String || t.Kind() == reflect.Struct:
		return "text"
	}
	return "a number"
}
