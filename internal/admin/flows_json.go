package admin

import (
	"encoding/json"
	"strconv"
)

// AppendJSON appends the same bytes as json.Marshal would, but is faster for long listings.
func (f *Flow) AppendJSON(b []byte) []byte {
	b = appendQuoted(append(b, `{"protocol":`...), f.Protocol)
	b = f.Client.AppendTo(append(b, `,"client":"`...))
	b = f.VIP.AppendTo(append(b, `","vip":"`...))
	b = appendQuoted(append(b, `","service":`...), f.Service)
	b = appendQuoted(append(b, `,"pool":`...), f.Pool)
	b = f.Backend.AppendTo(append(b, `,"backend":"`...))
	if f.SNAT.IsValid() {
		b = f.SNAT.AppendTo(append(b, `","snat":"`...))
	}
	b = appendQuoted(append(b, `","state":`...), f.State)
	b = strconv.AppendFloat(append(b, `,"expires_seconds":`...), f.ExpiresSeconds, 'f', -1, 64)
	if f.Replica {
		b = append(b, `,"copy":true`...)
	}
	return append(b, '}')
}

func appendQuoted(b []byte, text string) []byte {
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' || c == '<' || c == '>' || c == '&' {
			quoted, _ := json.Marshal(text) // a string never fails
			return append(b, quoted...)
		}
	}
	return append(append(append(b, '"'), text...), '"')
}

func appendFlowsLine(b []byte, batch Batch[Flow]) ([]byte, error) {
	b = append(b, `{"items":[`...)
	for i := range batch.Items {
		if i > 0 {
			b = append(b, ',')
		}
		b = batch.Items[i].AppendJSON(b)
	}
	return append(b, "]}\n"...), nil
}
