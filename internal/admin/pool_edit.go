package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
)

const (
	poolPath    = "/v1/pool/"
	maxEditBody = 4096
)

// PoolEdit is one `fwd pool` command. Its parameters are in the query, or in a JSON object as the body.
type PoolEdit struct {
	Verb, Pool, Backend string
	Keys                map[string]string // those of a backend in the file, such as weight
}

func poolEditHandler(b ConfigCommands) http.Handler {
	return jsonHandler(func(r *http.Request) (Pool, error) {
		keys := map[string]string{}
		for key, values := range r.URL.Query() {
			keys[key] = values[0]
		}
		var body map[string]json.RawMessage
		if err := json.NewDecoder(io.LimitReader(r.Body, maxEditBody)).Decode(&body); err != nil && !errors.Is(err, io.EOF) {
			return Pool{}, fmt.Errorf(`the body is no JSON object of at most %d bytes: %w; send one such as {"pool": "web", "backend": "10.0.0.5"}`, maxEditBody, err)
		}
		for key, value := range body {
			text := string(value)
			_ = json.Unmarshal(value, &text) // a number or a boolean stays as written
			keys[key] = text
		}
		edit := PoolEdit{r.PathValue("verb"), keys["pool"], keys["backend"], keys}
		delete(keys, "pool")
		delete(keys, "backend")
		return b.EditPool(edit)
	})
}

// EditPool changes a running pool, and returns it.
func (c Client) EditPool(ctx context.Context, edit PoolEdit) (Pool, error) {
	query := url.Values{"pool": {edit.Pool}, "backend": {edit.Backend}}
	for key, value := range edit.Keys {
		query.Set(key, value)
	}
	return call[Pool](ctx, c, http.MethodPost, poolPath+edit.Verb+"?"+query.Encode())
}
