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

// service is one service under one configuration. It inherits its counters, log,
// rate limiter and unchanged certificates from the previous configuration.
type service struct {
	config         *config.Service
	handler        *proxy.Service // a template: each listener gets a copy with its own Access
	requestLimiter acl.RequestLimiter
	settings       *listener.Settings
	certificates   *certs.Store // nil: cleartext
	log            *proxy.AccessLog
	logFile        *os.File // opened by Prepare, and passed to log by Apply
}

// newService does not modify previous, which may be nil.
func newService(cfg *config.Service, previous *service, options certs.Options) (s *service, err error) {
	h := cfg.HTTP
	s = &service{config: cfg, handler: &proxy.Service{HTTPService: h, Name: cfg.Name, Challenges: options.Challenges}}
	if previous == nil {
		previous = &service{config: &config.Service{HTTP: &config.HTTPService{}}, handler: &proxy.Service{HTTPService: &config.HTTPService{}, Counters: new(proxy.Counters)}, log: proxy.NewAccessLog()}
	}
	s.handler.Counters, s.log = previous.handler.Counters, previous.log
	s.handler.RouteStats = proxy.NewRouteStats(h.Routes, previous.handler)
	s.requestLimiter = previous.requestLimiter.Reconfigured(h.RequestLimit.PerSource, h.RequestLimit.MaxSources)

	sameTLS := reflect.DeepEqual(h.TLS, previous.config.HTTP.TLS)
	if sameTLS {
		s.certificates = previous.certificates
	} else if h.TLS != nil {
		options.Log, options.Previous = options.Log.With(zap.String("service", cfg.Name)), previous.certificates
		s.certificates, err = certs.New(h.TLS, options)
		if err != nil {
			return nil, err
		}
	}
	s.settings = &listener.Settings{ProxyFrom: h.ProxyFrom, IdleTimeout: cfg.IdleTimeout, Timeouts: h.Timeouts, Limits: h.Limits}
	// A change of Settings drains the open connections. These four are read from the
	// handler instead, so they are left out.
	s.settings.Timeouts.Response, s.settings.Timeouts.Stream, s.settings.Limits.BodySize, s.settings.Limits.Connections = 0, 0, 0, 0
	if s.certificates != nil {
		s.settings.TLS, s.settings.ClientAuth = s.certificates.Config, fmt.Sprintf("%t %s", h.TLS.ClientCertOptional, h.TLS.ClientCA)
	}
	if sameTLS && reflect.DeepEqual(s.settings, previous.settings) {
		s.settings = previous.settings
	}
	if h.AccessLog != "" {
		s.handler.Log = s.log
	}
	return s, nil
}

func (s *service) sockets() (sockets []socketKey) {
	for _, l := range s.config.Listen {
		address := netip.AddrPortFrom(l.Addr, l.FirstPort)
		sockets = append(sockets, socketKey{config.TCP, address})
		if s.config.HTTP.HTTP3 != nil {
			sockets = append(sockets, socketKey{config.UDP, address})
		}
	}
	return sockets
}

func (s *service) status() admin.Service {
	status := admin.Service{Name: s.config.Name, Protocol: string(config.TCP), Mode: string(config.ModeHTTP), Pool: s.config.Pool}
	for _, l := range s.config.Listen {
		status.Listen = append(status.Listen, l.String())
	}
	s.handler.FillStatus(&status)
	if s.certificates != nil {
		status.HTTP.Certificates = s.certificates.Status()
	}
	return status
}
