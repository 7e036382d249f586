package admin

// ProxyService is what the modes http and tcp both report. HTTPService describes the fields, and
// has them under the metrics' names of its own mode.
type ProxyService struct {
	Active         int               `json:"active"`
	Faults         map[string]uint64 `json:"faults"`
	Refused        uint64            `json:"refused" metric:"fwd_service_tcp_refused_total" help:"Connections that fwd itself refused."`
	HiddenFailures uint64            `json:"hidden_failures" metric:"fwd_service_tcp_hidden_failures_total" help:"Failed attempts to connect that a retry hid from the client."`
	AccessLogLost  uint64            `json:"access_log_lost" metric:"fwd_service_access_log_lost_total" help:"Entries that the access log could not take."`
	Certificates   []Certificate     `json:"certificates,omitempty"`
	Routes         []HTTPRoute       `json:"routes,omitempty"`
}

// TCPService is what a service of mode tcp adds to its status. It counts connections where
// mode http counts requests. A route's errors are the connections that got no backend.
type TCPService struct {
	ProxyService
	SplicedBytes uint64 `json:"spliced_bytes" metric:"fwd_service_tcp_spliced_bytes_total" help:"Bytes that passed without being copied."`
}

// Proxy returns nil for a service of a packet mode.
func (s *Service) Proxy() *ProxyService {
	if h := s.HTTP; h != nil {
		return &ProxyService{h.Active, h.Faults, h.Refused, h.HiddenFailures, h.AccessLogLost, h.Certificates, h.Routes}
	} else if s.TCP != nil {
		return &s.TCP.ProxyService
	}
	return nil
}
