package architecture

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"slices"
	"strings"
	"testing"
)

// sideEffectsInConditions finds each if and switch whose first statement does more
// than declare variables or set err.
func sideEffectsInConditions(file *ast.File) (found []token.Pos) {
	for node := range ast.Preorder(file) {
		var first ast.Stmt
		switch node := node.(type) {
		case *ast.IfStmt:
			first = node.Init
		case *ast.SwitchStmt:
			first = node.Init
		}
		assignment, ok := first.(*ast.AssignStmt)
		harmless := ok && (assignment.Tok == token.DEFINE || len(assignment.Lhs) == 1 && types.ExprString(assignment.Lhs[0]) == "err")
		if first != nil && !harmless {
			found = append(found, first.Pos())
		}
	}
	return found
}

// misnamedUnlockers finds each function that is given a flow and releases it, but
// does not end in AndUnlock, and each that ends so but releases nothing.
func misnamedUnlockers(file *ast.File) (found []token.Pos) {
	for _, decl := range file.Decls {
		function, ok := decl.(*ast.FuncDecl)
		if !ok {
			continue
		}
		releases := false
		for _, param := range function.Type.Params.List {
			if strings.HasSuffix(types.ExprString(param.Type), "conntrack.Flow") {
				releases = releases || releasesFlow(function.Body, param.Names[0].Name)
			}
		}
		if releases != strings.HasSuffix(function.Name.Name, "AndUnlock") {
			found = append(found, function.Pos())
		}
	}
	return found
}

func releasesFlow(body *ast.BlockStmt, flow string) bool {
	isFlow := func(arg ast.Expr) bool { return strings.TrimPrefix(types.ExprString(arg), "&") == flow }
	for node := range ast.Preorder(body) {
		if call, ok := node.(*ast.CallExpr); ok {
			callee := types.ExprString(call.Fun)
			passesItOn := strings.HasSuffix(callee, "AndUnlock") || strings.HasSuffix(callee, ".Remove")
			if callee == flow+".Unlock" || passesItOn && slices.ContainsFunc(call.Args, isFlow) {
				return true
			}
		}
	}
	return false
}

func TestConditionsHaveNoSideEffects(t *testing.T) {
	for _, file := range sourceTree(t) {
		for _, at := range sideEffectsInConditions(file) {
			t.Errorf("%s: put this statement on a line of its own", positions.Position(at))
		}
	}
}

func TestANameSaysWhetherItUnlocksAFlow(t *testing.T) {
	for path, file := range sourceTree(t) {
		if !strings.HasPrefix(path, "dataplane/") {
			continue
		}
		for _, at := range misnamedUnlockers(file) {
			t.Errorf("%s: a name ends in AndUnlock if, and only if, the function releases the flow that it is given", positions.Position(at))
		}
	}
}

func TestBrokenConventionsAreFound(t *testing.T) {
	for source, want := range map[string]int{
		"func f() { if found = false; ended {} }":                          1,
		"func f() { if g(); ended {} else if n++; n > 1 {} }":              2,
		"func f() { switch a = b; {} }":                                    1,
		"func f() { if v := g(); v {} else if err = g(); err != nil {} }":  0,
		"func send(flow *conntrack.Flow) { if ok { flow.Unlock() } }":      1,
		"func end(flow conntrack.Flow) { p.removeAndUnlock(&flow) }":       1,
		"func sendAndUnlock(flow *conntrack.Flow) { other.Unlock() }":      1,
		"func endAndUnlock(flow *conntrack.Flow) { p.flows.Remove(flow) }": 0,
	} {
		file, err := parser.ParseFile(token.NewFileSet(), "", "package p; "+source, 0)
		if err != nil {
			t.Fatal(err)
		}
		if got := len(sideEffectsInConditions(file)) + len(misnamedUnlockers(file)); got != want {
			t.Errorf("%s: %d findings, want %d", source, got, want)
		}
	}
}
