package admin

import (
	"context"
	"net/http"
)

const dependentsPath = "/v1/node/dependents"

// Dependents counts what would break if the node went away now.
type Dependents struct {
	Flows    int  `json:"flows"`
	Requests int  `json:"requests"`
	Drained  bool `json:"drained"`
}

// Dependents passes over the whole flow table.
func (c Client) Dependents(ctx context.Context) (Dependents, error) {
	return call[Dependents](ctx, c, http.MethodGet, dependentsPath)
}
