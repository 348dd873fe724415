package promises

import (
	"cmp"
	"go/ast"
	"go/constant"
	"go/types"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/tools/go/packages"
	"golang.org/x/tools/go/types/typeutil"
)

var (
	routePattern = regexp.MustCompile(`^(GET|HEAD|PUT|POST|PATCH|DELETE) /`)
	wildcard     = regexp.MustCompile(`\{\w+`)
)

// code is a piece of source with its types.
type code struct {
	node ast.Node
	info *types.Info
}

// tracer follows a command or a route through the source, to the types that it
// hands to encoding/json. Running them would miss the fields that are left out when empty.
type tracer struct {
	bodies map[*types.Func]code
	lines  []string
}

func jsonAndRoutes(source []*packages.Package, printers map[string]string) []string {
	t := tracer{bodies: map[*types.Func]code{}}
	for _, p := range source {
		for _, file := range p.Syntax {
			for _, declaration := range file.Decls {
				if f, ok := declaration.(*ast.FuncDecl); ok && f.Body != nil {
					t.bodies[p.TypesInfo.Defs[f.Name].(*types.Func)] = code{f.Body, p.TypesInfo}
				}
			}
		}
	}
	for f, body := range t.bodies {
		path := strings.TrimPrefix(f.Pkg().Path(), module)
		if receiver := f.Signature().Recv(); receiver != nil && f.Name() == "Run" && path == "cmd/transpart" {
			if command := printers[pointee(receiver.Type()).(*types.Named).Obj().Name()]; command != "" {
				t.trace("json "+command, body, prints, nil, nil)
			}
		}
		if !strings.HasPrefix(path, "internal/testing/") {
			t.routes(path, body)
		}
	}
	return t.lines
}

// prints and serves say which functions belong to a command's output, and to a route.
func prints(f *types.Func) bool {
	return f.Pkg().Name() == "main" || strings.Contains(f.Pkg().Path(), "/internal/cli/")
}

func serves(f *types.Func) bool {
	return strings.Contains(f.Signature().Params().String(), "net/http.ResponseWriter")
}

func (t *tracer) routes(path string, body code) {
	owner := "control"
	if strings.HasPrefix(path, "isr/server") {
		owner = "server"
	}
	for node := range ast.Preorder(body.node) {
		if call, ok := node.(*ast.CallExpr); ok && len(call.Args) > 1 {
			if first := body.info.Types[call.Args[0]].Value; first != nil && first.Kind() == constant.String && routePattern.MatchString(constant.StringVal(first)) {
				route := "route " + owner + " " + wildcard.ReplaceAllString(constant.StringVal(first), "{x")
				t.lines = append(t.lines, route+":")
				t.trace(route, code{call.Args[len(call.Args)-1], body.info}, serves, nil, nil)
			}
		}
	}
}

// trace keeps the functions that it is inside of in stack, and the types that a generic one was given in actual.
func (t *tracer) trace(subject string, c code, follows func(*types.Func) bool, stack []*types.Func, actual map[types.Type]types.Type) {
	resolve := func(typ types.Type) types.Type { return cmp.Or(actual[typ], typ) }
	for node := range ast.Preorder(c.node) {
		switch node := node.(type) {
		case *ast.CallExpr:
			if f := typeutil.StaticCallee(c.info, node); f != nil && f.Pkg() != nil && f.Pkg().Path() == "encoding/json" {
				switch f.Name() {
				case "Marshal", "MarshalIndent", "Encode":
					t.fields(subject+": gives ", "", resolve(c.info.TypeOf(node.Args[0])), "")
				case "Unmarshal", "Decode":
					t.fields(subject+": takes ", "", resolve(pointee(c.info.TypeOf(node.Args[len(node.Args)-1]))), "")
				}
			}
		case *ast.Ident:
			f, isFunc := c.info.Uses[node].(*types.Func)
			if body, ours := t.bodies[f]; isFunc && ours && follows(f) && !slices.Contains(stack, f) {
				given := map[types.Type]types.Type{}
				for i, arguments := 0, c.info.Instances[node].TypeArgs; i < arguments.Len(); i++ {
					given[f.Signature().TypeParams().At(i)] = resolve(arguments.At(i))
				}
				t.trace(subject, body, follows, append(stack, f), given)
			}
		}
	}
}

// fields adds a line for a value and for each one inside it, with its path as jq writes it.
func (t *tracer) fields(prefix, path string, typ types.Type, note string) {
	add := func(kind string) { t.lines = append(t.lines, prefix+cmp.Or(path, ".")+" "+kind+note) }
	has := func(method string) bool { return types.NewMethodSet(types.NewPointer(typ)).Lookup(nil, method) != nil }
	switch u := typ.Underlying().(type) {
	case *types.Pointer:
		t.fields(prefix, path, u.Elem(), " or null"+note)
	case *types.Basic, *types.Struct, *types.Array, *types.Slice, *types.Map:
		if has("MarshalText") {
			add("string")
		} else if has("MarshalJSON") {
			add("in a form of its own")
		} else {
			add(t.contents(prefix, path, u))
		}
	default:
		add("unknown")
	}
}

// contents returns the JSON kind of a type, and adds the lines of its parts.
func (t *tracer) contents(prefix, path string, typ types.Type) (kind string) {
	switch u := typ.(type) {
	case *types.Struct:
		for i := range u.NumFields() {
			field := u.Field(i)
			name, options, _ := strings.Cut(reflect.StructTag(u.Tag(i)).Get("json"), ",")
			if inner, isStruct := pointee(field.Type()).Underlying().(*types.Struct); isStruct && field.Embedded() && name == "" {
				t.contents(prefix, path, inner)
			} else if field.Exported() && name != "-" {
				t.fields(prefix, path+"."+cmp.Or(name, field.Name()), field.Type(), strings.TrimSuffix(", "+options, ", "))
			}
		}
		return "object"
	case *types.Map:
		t.fields(prefix, cmp.Or(path, ".")+"[]", u.Elem(), "")
		return "object"
	case interface{ Elem() types.Type }:
		if types.Identical(typ, types.NewSlice(types.Typ[types.Byte])) {
			return "base64"
		}
		t.fields(prefix, cmp.Or(path, ".")+"[]", u.Elem(), "")
		return "array"
	}
	info := typ.(*types.Basic).Info() & (types.IsBoolean | types.IsInteger | types.IsFloat | types.IsString)
	return map[types.BasicInfo]string{types.IsBoolean: "boolean", types.IsInteger: "integer", types.IsFloat: "number", types.IsString: "string"}[info]
}
