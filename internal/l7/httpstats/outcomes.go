package httpstats

// ServedAndFailed counts the responses below 500, and those from 500 to 599.
func (t *Traffic) ServedAndFailed() (served, failed uint64) {
	const serverError = 5
	for class := range serverError {
		served += t.classes[class].Load()
	}
	return served, t.classes[serverError].Load()
}
