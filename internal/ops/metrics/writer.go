// Package metrics turns a balancer's status into Prometheus's text format. Start at writer.go.
//
// To export a field of the status as it is, give it the tags that tagged.go describes. Only
// metrics that are computed, or have a label of their own, need code here.
package metrics

import (
	"io"
	"maps"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/sys/printable"
)

// ContentType is that of what Write writes.
const ContentType = "text/plain; version=0.0.4; charset=utf-8"

// Writer writes the metrics.
type Writer struct {
	drops, events []string
	process       *prometheus.Registry
}

// New takes the drop reasons and the events to report even at zero. Prometheus would otherwise
// miss the first increase of each.
func New(drops, events []string) *Writer {
	process := prometheus.NewRegistry()
	process.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return &Writer{drops, events, process}
}

// Write writes the metrics of a status, and those of the process.
func (w *Writer) Write(out io.Writer, status *admin.Status) error {
	s := familySet{}
	s.balancer(status)
	s.counterVec("fwd_drops_total", "Frames dropped, by reason.", nil, "reason", w.drops, status.Drops)
	s.counterVec("fwd_events_total", "Notable events that lose no frame.", nil, "event", w.events, status.Events)
	s.workers(status.Workers)
	s.anycast(status)
	s.fleet(status.Fleet)
	s.etcd(status.Etcd)
	for i := range status.Services {
		s.service(&status.Services[i])
	}
	for i := range status.Pools {
		s.pool(&status.Pools[i])
	}
	families, _ := w.process.Gather() // what it could not read is left out
	for _, name := range slices.Sorted(maps.Keys(s)) {
		families = append(families, s[name])
	}
	for _, family := range families {
		if _, err := expfmt.MetricFamilyToText(out, family); err != nil {
			return err
		}
	}
	return nil
}

// familySet collects metric families by name. Unlike in a prometheus.Registry, the series of
// one backend share their labels, which saves much work with thousands of backends.
type familySet map[string]*dto.MetricFamily

type labels []*dto.LabelPair

func (l labels) with(name, value string) labels {
	return append(slices.Clip(l), &dto.LabelPair{Name: &name, Value: new(printable.Escape(value))})
}

func (s familySet) add(name, help string, kind dto.MetricType, metric *dto.Metric) {
	family := s[name]
	if family == nil {
		family = &dto.MetricFamily{Name: new(name), Help: new(help), Type: new(kind)}
		s[name] = family
	}
	family.Metric = append(family.Metric, metric)
}

func (s familySet) counter(name, help string, l labels, value uint64) {
	s.add(name, help, dto.MetricType_COUNTER, &dto.Metric{Label: l, Counter: &dto.Counter{Value: new(float64(value))}})
}

func (s familySet) gauge(name, help string, l labels, value float64) {
	s.add(name, help, dto.MetricType_GAUGE, &dto.Metric{Label: l, Gauge: &dto.Gauge{Value: &value}})
}

func (s familySet) boolGauge(name, help string, l labels, set bool) {
	value := 0.0
	if set {
		value = 1
	}
	s.gauge(name, help, l, value)
}

// counterVec adds a counter for each key that is known or has a value.
func (s familySet) counterVec(name, help string, l labels, label string, known []string, values map[string]uint64) {
	keys := slices.AppendSeq(slices.Clone(known), maps.Keys(values))
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		s.counter(name, help, l.with(label, key), values[key])
	}
}
