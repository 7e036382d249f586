package main

import (
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func goList(t *testing.T, args ...string) []string {
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"list"}, args...)...)
	cmd.Dir, cmd.Stderr = repository, os.Stderr
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0") // as fwd is built, so that nothing is compiled again
	out, err := cmd.Output()
	check(t, err)
	return strings.Fields(string(out))
}

// internalMark stands for an internal package in the text of a type.
const internalMark = "<internal>"

// goNames reads the compiler's export data, which is in the build cache already.
// It leaves out what mentions an internal type, which no other program can name.
func goNames(t *testing.T) (names []string) {
	var public []string
	for _, path := range goList(t, "-find", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...") {
		if !strings.Contains(path, "/internal/") {
			public = append(public, path)
		}
	}
	for i, file := range goList(t, append([]string{"-export", "-f", "{{.Export}}"}, public...)...) {
		pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", func(string) (io.ReadCloser, error) { return os.Open(file) }).Import(public[i])
		check(t, err)
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				for _, part := range describe(pkg.Scope().Lookup(name)) {
					if !strings.Contains(part, internalMark) {
						names = append(names, pkg.Name()+"."+name+part)
					}
				}
			}
		}
	}
	return names
}

func describe(object types.Object) []string {
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf(" const %s = %s", typeText(object.Type()), object.Val())}
	case *types.TypeName:
		return describeType(object.Type())
	}
	return []string{" " + typeText(object.Type())}
}

func describeType(t types.Type) (parts []string) {
	if fields, ok := t.Underlying().(*types.Struct); ok {
		parts = append(parts, " struct")
		for field := range fields.Fields() {
			if field.Exported() {
				parts = append(parts, "."+field.Name()+" "+typeText(field.Type()))
			}
		}
	} else { // an interface is listed whole, since a new method breaks its implementations
		parts = append(parts, " type "+typeText(t.Underlying()))
	}
	for method := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if method.Obj().Exported() {
			parts = append(parts, "."+method.Obj().Name()+" "+typeText(method.Type()))
		}
	}
	return parts
}

// typeText leaves out the names of a function's parameters, which no caller depends on.
func typeText(t types.Type) string {
	unnamed := func(tuple *types.Tuple) *types.Tuple {
		var vars []*types.Var
		for v := range tuple.Variables() {
			vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
		}
		return types.NewTuple(vars...)
	}
	if f, ok := t.(*types.Signature); ok && f.TypeParams() == nil {
		t = types.NewSignatureType(nil, nil, nil, unnamed(f.Params()), unnamed(f.Results()), f.Variadic())
	}
	return types.TypeString(t, func(pkg *types.Package) string {
		if strings.Contains(pkg.Path(), "/internal/") {
			return internalMark
		}
		return pkg.Name()
	})
}

// routeNames reads the source, since a ServeMux does not list its patterns.
func routeNames(t *testing.T) (names []string) {
	for _, pkg := range []string{"admin", "ops/monitor"} {
		nodes, constants := parsePackage(t, repository+"/internal/"+pkg)
		for _, node := range nodes {
			switch node := node.(type) {
			case *ast.CallExpr:
				if callee := types.ExprString(node.Fun); callee == "mux.Handle" || callee == "mux.HandleFunc" {
					names = append(names, constantString(t, node.Args[0], constants))
				} else if callee == "query.Get" || strings.HasSuffix(callee, ".Query().Get") {
					names = append(names, "parameter read: "+constantString(t, node.Args[0], constants))
				}
			case *ast.CompositeLit:
				for i := 0; i < len(node.Elts) && node.Type != nil && types.ExprString(node.Type) == "url.Values"; i++ {
					names = append(names, "parameter sent: "+constantString(t, node.Elts[i].(*ast.KeyValueExpr).Key, constants))
				}
			}
		}
	}
	return names
}

func parsePackage(t *testing.T, dir string) (nodes []ast.Node, constants map[string]ast.Expr) {
	paths, err := filepath.Glob(dir + "/*.go")
	check(t, err)
	constants = map[string]ast.Expr{}
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		check(t, err)
		for node := range ast.Preorder(file) {
			nodes = append(nodes, node)
			if spec, ok := node.(*ast.ValueSpec); ok && len(spec.Values) == 1 {
				constants[spec.Names[0].Name] = spec.Values[0]
			}
		}
	}
	return nodes, constants
}

func constantString(t *testing.T, expr ast.Expr, constants map[string]ast.Expr) string {
	switch expr := expr.(type) {
	case *ast.BasicLit:
		return strings.Trim(expr.Value, `"`)
	case *ast.BinaryExpr:
		return constantString(t, expr.X, constants) + constantString(t, expr.Y, constants)
	}
	value, known := constants[types.ExprString(expr)]
	if !known {
		t.Fatalf("%s names a route or a parameter, and is no constant", types.ExprString(expr))
	}
	return constantString(t, value, constants)
}
