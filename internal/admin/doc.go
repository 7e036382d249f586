// Package admin is the admin socket's protocol: the requests, the status types whose
// JSON is promised to users, the server and the client. Every part of fwd reports its
// status in these types.
//
// It may import sys and policy. Start reading at status.go.
package admin
