package compat

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

// goSurface lists what another module can import, from the source of every platform.
func goSurface(t *testing.T, root fs.FS) surface {
	s := surface{}
	check(t, fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch base := path.Base(name); {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && (base == "internal" || base == "testdata" || base[0] == '.' || name == "outrider-data"):
			return fs.SkipDir
		case !strings.HasSuffix(base, ".go") || strings.HasSuffix(base, "_test.go"):
			return nil
		}
		source, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, source, parser.SkipObjectResolution)
		if err == nil && file.Name.Name != "main" {
			s.addFile(path.Dir(name), file)
		}
		return err
	}))
	return s
}

func (s surface) addFile(pkg string, file *ast.File) {
	for _, decl := range file.Decls {
		switch decl := decl.(type) {
		case *ast.FuncDecl:
			receiver := ""
			if decl.Recv != nil {
				receiver = typeText(decl.Recv.List[0].Type) + "."
			}
			if decl.Name.IsExported() && (receiver == "" || ast.IsExported(strings.TrimPrefix(receiver, "*"))) {
				s.add(pkg, "func", receiver+decl.Name.Name+strings.TrimPrefix(typeText(decl.Type), "func"))
			}
		case *ast.GenDecl:
			kind := "" // a constant without a value repeats the type of the one before it
			for _, spec := range decl.Specs {
				switch spec := spec.(type) {
				case *ast.ValueSpec:
					if spec.Type != nil || spec.Values != nil {
						kind = typeText(spec.Type)
					}
					for _, name := range spec.Names {
						if name.IsExported() {
							s.add(pkg, decl.Tok.String(), name.Name, kind)
						}
					}
				case *ast.TypeSpec:
					if spec.Name.IsExported() {
						s.addType(pkg, spec.Name.Name, spec.Type)
					}
				}
			}
		}
	}
}

func (s surface) addType(pkg, name string, t ast.Expr) {
	var members *ast.FieldList
	switch t := t.(type) {
	case *ast.StructType:
		s.add(pkg, "type", name, "struct")
		members = t.Fields
	case *ast.InterfaceType:
		// One that others can implement may not even gain a method, so it is listed whole.
		if slices.ContainsFunc(t.Methods.List, func(m *ast.Field) bool { return m.Names != nil && !m.Names[0].IsExported() }) {
			s.add(pkg, "type", name, "interface")
			members = t.Methods
		}
	}
	if members == nil {
		s.add(pkg, "type", name, typeText(t))
		return
	}
	for _, member := range members.List {
		text := typeText(member.Type)
		if member.Names == nil && ast.IsExported(text[strings.LastIndexAny(text, "*.")+1:]) {
			s.add(pkg, "type", name, "embeds", text)
		}
		for _, field := range member.Names {
			if field.IsExported() {
				s.add(pkg, "type", name+"."+field.Name, text)
			}
		}
	}
}

// typeText writes a type without the names of parameters, which are free to change.
func typeText(t ast.Expr) string {
	if t == nil {
		return ""
	}
	unname := func(list *ast.FieldList) {
		if list == nil {
			return
		}
		var fields []*ast.Field
		for _, f := range list.List {
			fields = append(fields, slices.Repeat([]*ast.Field{{Type: f.Type}}, max(len(f.Names), 1))...)
		}
		list.List = fields
	}
	ast.Inspect(t, func(n ast.Node) bool {
		if f, ok := n.(*ast.FuncType); ok {
			unname(f.Params)
			unname(f.Results)
		}
		return true
	})
	return types.ExprString(t)
}

func TestGoSurfaceChangesOnlyWithWhatCallersSee(t *testing.T) {
	const source = `package kit
		type Mode int
		const (Fast Mode = iota; Slow)
		type Config struct { Size, Depth int; hidden bool }
		type Sink interface { Send(id string) error }
		func New(a, b int) (c *Config) { return nil }
		func (c *Config) Check(strict bool) {}`
	read := func(text string) surface { return goSurface(t, fstest.MapFS{"kit/kit.go": {Data: []byte(text)}}) }
	promised := slices.Collect(maps.Keys(read(source)))
	for edit, breaks := range map[[2]string]bool{
		{"a, b int) (c", "x int, y int) (z"}: false, {"hidden bool", "More bool"}: false,
		{"a, b int", "a int"}: true, {"; Slow", ""}: true, {"Depth int", "Depth uint"}: true, {"Check", "check"}: true,
		{"Mode int", "Mode uint"}: true, {"error }", "error; Close() }"}: true,
	} {
		now := read(strings.Replace(source, edit[0], edit[1], 1))
		if slices.ContainsFunc(promised, func(line string) bool { return !now[line] }) != breaks {
			t.Errorf("%q to %q: want a break to be %t", edit[0], edit[1], breaks)
		}
	}
}
