package l7

import (
	"fmt"
	"net/netip"
	"os"
	"reflect"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/l7/listener"
	"example.com/fwd/internal/l7/proxy"
	"example.com/fwd/internal/policy/acl"
)

// service is one service under one configuration, with what it has kept from the last.
type service struct {
	config       *config.Service
	handler      *proxy.Service // each listener has a copy, with an Access of its own
	requests     acl.Requests
	settings     *listener.Settings
	certificates *certs.Store // nil: cleartext
	managed      bool         // ACME is at work on certificates
	log          *proxy.Log
	logFile      *os.File // until it is the log's
}

// newService changes nothing of last, which may be nil.
func newService(cfg *config.Service, last *service, options *Options) (s *service, err error) {
	h := cfg.HTTP
	s = &service{config: cfg, handler: &proxy.Service{HTTPService: h, Name: cfg.Name}}
	if last == nil {
		last = &service{config: &config.Service{HTTP: &config.HTTPService{}}, handler: &proxy.Service{Counters: new(proxy.Counters)}, log: proxy.New()}
	}
	s.handler.Counters, s.log = last.handler.Counters, last.log
	s.requests = last.requests.Renewed(h.RequestLimit.PerSource, h.RequestLimit.MaxSources)

	sameTLS := reflect.DeepEqual(h.TLS, last.config.HTTP.TLS)
	if sameTLS {
		s.certificates, s.managed = last.certificates, last.managed
	} else if h.TLS != nil {
		if s.certificates, err = certs.New(h.TLS, options.Log.With(zap.String("service", cfg.Name))); err != nil {
			return nil, err
		}
	}
	s.settings = &listener.Settings{ProxyFrom: h.ProxyFrom, Idle: cfg.IdleTimeout, Timeouts: h.Timeouts, Limits: h.Limits}
	// These are read for each request, so a change of them need close no connection.
	s.settings.Timeouts.Response, s.settings.Timeouts.Stream, s.settings.Limits.BodySize, s.settings.Limits.Connections = 0, 0, 0, 0
	if s.certificates != nil {
		s.settings.TLS, s.settings.Clientele = s.certificates.Config, fmt.Sprintf("%t %s", h.TLS.ClientCertOptional, h.TLS.ClientCA)
	}
	if sameTLS && reflect.DeepEqual(s.settings, last.settings) {
		s.settings = last.settings
	}
	if h.AccessLog != "" {
		s.handler.Log = s.log
	}
	return s, nil
}

func (s *service) sockets() (sockets []socket) {
	for _, l := range s.config.Listen {
		address := netip.AddrPortFrom(l.Addr, l.FirstPort)
		if sockets = append(sockets, socket{config.TCP, address}); s.config.HTTP.HTTP3 != nil {
			sockets = append(sockets, socket{config.UDP, address})
		}
	}
	return sockets
}

func (s *service) status() admin.Service {
	status := admin.Service{Name: s.config.Name, Protocol: string(config.TCP), Mode: string(config.ModeHTTP), Pool: s.config.Pool}
	for _, l := range s.config.Listen {
		status.Listen = append(status.Listen, l.String())
	}
	s.handler.Describe(&status)
	if s.certificates != nil {
		status.HTTP.Certificates = s.certificates.Status()
	}
	return status
}
