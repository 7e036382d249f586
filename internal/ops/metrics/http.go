package metrics

import (
	dto "github.com/prometheus/client_model/go"

	"example.com/fwd/internal/admin"
)

var statusClasses = []string{"2xx", "3xx", "4xx", "5xx"}

func (s familySet) proxyService(l labels, service *admin.Service) {
	h := service.Proxy()
	if h == nil {
		return
	}
	if service.TCP != nil {
		s.taggedFields(l, h)
		s.taggedFields(l, service.TCP)
		s.counterVec("fwd_service_tcp_faults_total", "Connections that were refused or cut short, by reason.", l, "reason", nil, h.Faults)
	}
	if service.HTTP != nil {
		s.httpTraffic("fwd_service", l, &service.HTTP.HTTPTraffic)
		s.taggedFields(l, service.HTTP)
		s.counterVec("fwd_service_http_faults_total", "Requests and connections that fwd itself refused or cut short, by reason.", l, "reason", nil, h.Faults)
	}
	responses, failures := map[string]uint64{}, map[string]uint64{}
	for _, route := range h.Routes { // several may have one name
		responses[route.Name] += route.Responses
		failures[route.Name] += route.Errors
	}
	s.counterVec("fwd_route_responses_total", "Responses to the requests that a route matched.", l, "route", nil, responses)
	s.counterVec("fwd_route_errors_total", "A route's responses with a status of 5xx.", l, "route", nil, failures)
	var first float64
	for i, c := range h.Certificates {
		if end := float64(max(c.NotAfter.Unix(), 0)); i == 0 || end < first {
			first = end
		}
	}
	if h.Certificates != nil {
		s.gauge("fwd_service_certificate_expiry_timestamp_seconds", "When the first of a service's certificates ends; 0 while one has yet to be issued.", l, first)
	}
}

func (s familySet) httpTraffic(prefix string, l labels, t *admin.HTTPTraffic) {
	s.counter(prefix+"_http_requests_total", "Requests begun.", l, t.Requests)
	s.counterVec(prefix+"_http_responses_total", "Responses, by class of status.", l, "class", statusClasses, t.Responses)
	latency := &dto.Histogram{SampleCount: &t.Latency.Count, SampleSum: &t.Latency.SumSeconds}
	for _, b := range t.Latency.Buckets {
		latency.Bucket = append(latency.Bucket, &dto.Bucket{UpperBound: &b.Seconds, CumulativeCount: &b.Count})
	}
	s.add(prefix+"_http_latency_seconds", "Time to the head of the response.", dto.MetricType_HISTOGRAM, &dto.Metric{Label: l, Histogram: latency})
}
