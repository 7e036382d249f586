package config

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"
)

// KeyPairsIn lists a folder's certificates, by name: each NAME.pem and NAME.crt that is not hidden.
// Its key is in the same name with .key added, or else in NAME.key, or else in the file itself.
func KeyPairsIn(folder string) (pairs []KeyPair, err error) {
	entries, err := os.ReadDir(folder)
	paths := map[string]string{}
	for _, e := range entries {
		paths[e.Name()] = filepath.Join(folder, e.Name())
	}
	for _, e := range entries {
		name := e.Name()
		if ext := filepath.Ext(name); (ext == ".pem" || ext == ".crt") && name[0] != '.' {
			pairs = append(pairs, KeyPair{paths[name], cmp.Or(paths[name+".key"], paths[strings.TrimSuffix(name, ext)+".key"], paths[name])})
		}
	}
	return pairs, err
}

// certificatesDir checks each file of the folder as if it were listed under certificates.
func (d *decoder) certificatesDir(f field, mayBeEmpty bool) string {
	folder := d.path(f)
	if folder == "" {
		return ""
	}
	pairs, err := KeyPairsIn(folder)
	if err != nil {
		d.addf(f.line, "%s: %v; name a folder that fwd can read", f.key, err)
	} else if pairs == nil && !mayBeEmpty {
		f.invalid("holds no certificate", "put one there, in a file whose name ends in .pem or .crt")
	}
	for _, pair := range pairs {
		file := func(path string) field {
			return f.child(f.decl, entry{f.key, f.line, &node{kind: kindScalar, text: path}})
		}
		if _, _, _, err := d.readKeyPair(file(pair.CertFile), file(pair.KeyFile)); err != nil {
			d.addf(f.line, "%s in %s: %v", quote(filepath.Base(pair.CertFile)), f.key, err)
		}
	}
	return folder
}
