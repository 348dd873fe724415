package promises

import (
	"fmt"
	"go/types"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/tools/go/packages"
)

// names lists all that another module can name or reach. A type that it can
// only reach goes by its exported alias, or else by "internal." and its name,
// so that it may move.
type names struct {
	lines   []string
	aliases map[*types.TypeName]string
	reached []*types.Named
}

func isPublic(p *types.Package) bool {
	return p.Name() != "main" && !strings.Contains(p.Path()+"/", "/internal/")
}

func qualified(o types.Object) string {
	return strings.TrimPrefix(o.Pkg().Path(), module) + "." + o.Name()
}

func goNames(source []*packages.Package) []string {
	n := names{aliases: map[*types.TypeName]string{}}
	var exported []types.Object
	for _, p := range source {
		for _, name := range p.Types.Scope().Names() {
			if o := p.Types.Scope().Lookup(name); o.Exported() && isPublic(p.Types) {
				exported = append(exported, o)
				if _, isType := o.(*types.TypeName); !isType {
					continue
				}
				if target, named := types.Unalias(o.Type()).(*types.Named); named && isHidden(target.Obj()) && n.aliases[target.Obj()] == "" {
					n.aliases[target.Obj()] = qualified(o)
				}
			}
		}
	}
	for _, o := range exported {
		switch o := o.(type) {
		case *types.Const:
			n.add(qualified(o), "const %s = %s", n.spell(o.Type()), o.Val().ExactString())
		case *types.Var:
			n.add(qualified(o), "var %s", n.spell(o.Type()))
		case *types.Func:
			n.add(qualified(o), "%s", n.spell(o.Type()))
		case *types.TypeName:
			n.describe(qualified(o), o.Type(), true)
		}
	}
	for i := 0; i < len(n.reached); i++ {
		n.describe("internal."+n.reached[i].Obj().Name(), n.reached[i], false)
	}
	return n.lines
}

func isHidden(o *types.TypeName) bool {
	return o.Pkg() != nil && strings.HasPrefix(o.Pkg().Path(), module) && (!o.Exported() || !isPublic(o.Pkg()))
}

func (n *names) add(name, format string, args ...any) {
	n.lines = append(n.lines, "go "+name+": "+fmt.Sprintf(format, args...))
}

func (n *names) describe(name string, t types.Type, nameable bool) {
	switch u := t.Underlying().(type) {
	case *types.Struct:
		n.add(name, "type struct")
		n.fields(name, u)
	case *types.Interface:
		if nameable { // others may implement it, so a new method is a change
			n.add(name, "type %s", n.spell(u))
		}
	default:
		n.add(name, "type %s", n.spell(u))
	}
	if types.Comparable(t) {
		n.add(name, "comparable")
	}
	// A pointer has the methods of its value too.
	for receiver, set := range map[string]*types.MethodSet{"value": types.NewMethodSet(t), "pointer": types.NewMethodSet(types.NewPointer(t))} {
		for method := range set.Methods() {
			if method.Obj().Exported() {
				n.add(name+"."+method.Obj().Name(), "%s method %s", receiver, n.spell(method.Type()))
			}
		}
	}
}

func (n *names) fields(name string, s *types.Struct) {
	for i := range s.NumFields() {
		field := s.Field(i)
		if field.Exported() {
			n.add(name+"."+field.Name(), "field %s", n.spell(field.Type()))
			if tag := reflect.StructTag(s.Tag(i)).Get("json"); tag != "" && tag != "-" {
				n.add(name+"."+field.Name(), "in JSON %s", tag)
			}
		}
		if inner, isStruct := pointee(field.Type()).Underlying().(*types.Struct); isStruct && field.Embedded() {
			n.fields(name, inner)
		}
	}
}

func pointee(t types.Type) types.Type {
	if pointer, ok := types.Unalias(t).(*types.Pointer); ok {
		return pointer.Elem()
	}
	return t
}

// spell writes a type without the names of parameters, which may change.
func (n *names) spell(t types.Type) string {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		return n.spellName(t) + n.list("[", slices.Collect(t.TypeArgs().Types()), "]")
	case *types.Pointer:
		return "*" + n.spell(t.Elem())
	case *types.Slice:
		return "[]" + n.spell(t.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), n.spell(t.Elem()))
	case *types.Map:
		return "map[" + n.spell(t.Key()) + "]" + n.spell(t.Elem())
	case *types.Chan:
		return map[types.ChanDir]string{types.SendRecv: "chan ", types.SendOnly: "chan<- ", types.RecvOnly: "<-chan "}[t.Dir()] + n.spell(t.Elem())
	case *types.Signature:
		closing := ")"
		if t.Variadic() {
			closing = "...)"
		}
		return "func(" + n.list("", typesOf(t.Params()), "") + closing + n.list(" (", typesOf(t.Results()), ")")
	case *types.Interface:
		var methods []string
		for method := range t.Methods() {
			methods = append(methods, method.Name()+strings.TrimPrefix(n.spell(method.Type()), "func"))
		}
		return "interface{" + strings.Join(methods, "; ") + "}"
	default:
		return types.TypeString(t, (*types.Package).Name)
	}
}

func (n *names) spellName(t *types.Named) string {
	switch o := t.Obj(); {
	case o.Pkg() == nil:
		return o.Name()
	case !isHidden(o):
		return qualified(o)
	case n.aliases[o] != "":
		return n.aliases[o]
	}
	if !slices.Contains(n.reached, t.Origin()) {
		n.reached = append(n.reached, t.Origin())
	}
	return "internal." + t.Obj().Name()
}

func (n *names) list(opening string, all []types.Type, closing string) string {
	if len(all) == 0 {
		return ""
	}
	var words []string
	for _, t := range all {
		words = append(words, n.spell(t))
	}
	return opening + strings.Join(words, ", ") + closing
}

func typesOf(tuple *types.Tuple) (all []types.Type) {
	for v := range tuple.Variables() {
		all = append(all, v.Type())
	}
	return all
}
