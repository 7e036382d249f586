package config

// Unwrap tells the line breaks between the errors from any within a file's name.
func (e Errors) Unwrap() []error {
	all := make([]error, len(e))
	for i := range e {
		all[i] = e[i]
	}
	return all
}
