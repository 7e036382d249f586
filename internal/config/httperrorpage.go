package config

import (
	"cmp"
	"mime"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

const maxErrorPageSize = 1 << 20

// ErrorPage is the body of a response with an error status.
type ErrorPage struct {
	ContentType string
	Body        string
}

// ErrorPages are by status, such as "404", or by class, such as "5xx".
type ErrorPages map[string]*ErrorPage

// For returns the page of a status, or else of its class, or nil.
func (p ErrorPages) For(status int) *ErrorPage {
	if len(p) == 0 || status < 400 {
		return nil
	}
	return cmp.Or(p[strconv.Itoa(status)], p[strconv.Itoa(status/100)+"xx"])
}

var errorStatus = regexp.MustCompile(`^[45]([0-9]{2}|xx)$`)

func (d *decoder) errorPages(f field) (pages ErrorPages) {
	if f.isSet() {
		pages = ErrorPages{}
	}
	for _, pair := range f.pairs(`statuses and files, as in {5xx: busy.html, "404": missing.html}`) {
		status := strings.ToLower(pair.key)
		if !errorStatus.MatchString(status) {
			d.addf(pair.line, "%s is no status of an error; write one from 400 to 599, or 4xx or 5xx", quote(pair.key))
		} else if pages[status] != nil {
			d.addf(pair.line, "%s has two error pages; keep one", status)
		}
		pair.key = "error page"
		pages[status] = d.errorPage(pair)
	}
	return pages
}

// errorPage reads a file, whose bytes are served as they are.
func (d *decoder) errorPage(f field) *ErrorPage {
	path := d.path(f)
	if page := d.pageFiles[path]; page != nil || path == "" {
		return page
	}
	_, data := d.fileContent(f, maxErrorPageSize)
	contentType, _, _ := strings.Cut(cmp.Or(mime.TypeByExtension(filepath.Ext(path)), "text/html"), ";")
	if strings.HasPrefix(contentType, "text/") && utf8.Valid(data) { // else the page must name its own encoding
		contentType += "; charset=utf-8"
	}
	d.pageFiles[path] = &ErrorPage{contentType, string(data)}
	return d.pageFiles[path]
}
