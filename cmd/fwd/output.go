package main

import (
	"encoding/json"
	"os"
)

// printResult prints a result as JSON or as text, unless there is an error instead.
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
