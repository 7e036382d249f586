package main

import (
	"encoding/json"
	"os"
)

// printResult returns err if it is set. Otherwise it prints result as JSON, or calls asText.
func printResult[T any](result T, err error, asJSON bool, asText func(T)) error {
	switch {
	case err != nil:
		return err
	case asJSON:
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetIndent("", "  ")
		return encoder.Encode(result)
	}
	asText(result)
	return nil
}
