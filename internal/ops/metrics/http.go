package metrics

import (
	dto "github.com/prometheus/client_model/go"

	"example.com/fwd/internal/admin"
)

var statusClasses = []string{"2xx", "3xx", "4xx", "5xx"}

func (s familySet) httpService(l labels, h *admin.HTTPService) {
	if h == nil {
		return
	}
	s.httpTraffic("fwd_service", l, &h.HTTPTraffic)
	s.gauge("fwd_service_http_active_requests", "Requests under way.", l, float64(h.Active))
	s.counterVec("fwd_service_http_faults_total", "Requests and connections that fwd itself refused or cut short, by reason.", l, "reason", nil, h.Faults)
	s.counter("fwd_service_access_log_lost_total", "Entries that the access log could not take.", l, h.AccessLogLost)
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

func (s familySet) httpPool(l labels, h *admin.HTTPPool) {
	if h == nil {
		return
	}
	s.gauge("fwd_pool_http_pending_requests", "Requests that wait for a connection to a backend.", l, float64(h.Pending))
	s.counter("fwd_pool_http_retries_total", "Requests sent again after a failure.", l, h.Retries)
	s.counter("fwd_pool_http_hedges_total", "Second copies of slow requests.", l, h.Hedges)
	s.counter("fwd_pool_http_hedges_won_total", "Second copies that were answered first.", l, h.HedgesWon)
	s.counter("fwd_pool_http_over_budget_total", "Retries and hedges that the budget ruled out.", l, h.OverBudget)
}

func (s familySet) httpBackend(l labels, h *admin.HTTPBackend) {
	if h == nil {
		return
	}
	s.httpTraffic("fwd_backend", l, &h.HTTPTraffic)
	s.counter("fwd_backend_http_failures_total", "Requests that count against a backend.", l, h.Failures)
	s.gauge("fwd_backend_http_connections", "Connections to a backend, idle ones included.", l, float64(h.Connections))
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
