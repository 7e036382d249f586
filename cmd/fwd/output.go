package main

import (
	"encoding/json"
	"fmt"
	"os"

	"example.com/fwd/internal/sys/printable"
)

// printResult returns err if it is set. Otherwise it prints result as JSON, or calls asText.
func printResult[T any](result T, err error, asJSON bool, asText func(T)) error {
	switch {
	case err != nil:
		return err
	case asJSON:
		encoder := json.NewEncoder(printable.JSONWriter(os.Stdout))
		encoder.SetIndent("", "  ")
		return encoder.Encode(result)
	}
	asText(result)
	return nil
}

// warn writes to standard error, so that --json stays JSON. It does nothing for an empty text.
func warn(text string) {
	if text != "" {
		fmt.Fprintln(os.Stderr, "warning:", printable.Escape(text))
	}
}
