package acl

import "testing"

func TestARangeIsNotTakenForItsFirstAddress(t *testing.T) {
	for line, refused := range map[string]bool{
		"203.0.113.0;203.0.113.255;Example Hosting\n": true,
		"2001:db8:: ; 2001:db8::ffff":                 true,
		"203.0.113.7 ; seen with 203.0.113.9":         false,
		"203.0.113.7 # 203.0.113.9":                   false,
	} {
		if _, err := ReadList("list", line); (err != nil) != refused {
			t.Errorf("%q gave %v", line, err)
		}
	}
}
