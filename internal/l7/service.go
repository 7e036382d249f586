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
	h, tcp := cfg.Proxy, cfg.Mode == config.ModeTCP
	s = &service{config: cfg, handler: &proxy.Service{ProxyService: h, Name: cfg.Name, Challenges: options.Challenges, IdleTimeout: cfg.IdleTimeout, SendsProxyHeader: cfg.ProxyProtocol}}
	if previous == nil {
		previous = &service{config: &config.Service{Proxy: &config.ProxyService{}}, handler: &proxy.Service{ProxyService: &config.ProxyService{}, Counters: new(proxy.Counters)}, log: proxy.NewAccessLog()}
	}
	s.handler.Counters, s.log = previous.handler.Counters, previous.log
	s.handler.RouteStats = proxy.NewRouteStats(h.Routes, previous.handler)
	s.requestLimiter = previous.requestLimiter.Reconfigured(h.RequestLimit.PerSource, h.RequestLimit.MaxSources)

	sameTLS := cfg.Mode == previous.config.Mode && reflect.DeepEqual(h.TLS, previous.config.Proxy.TLS)
	if sameTLS {
		s.certificates = previous.certificates
	} else if h.TLS != nil {
		options.Log, options.Previous = options.Log.With(zap.String("service", cfg.Name)), previous.certificates
		s.certificates, err = certs.New(h.TLS, options)
		if err != nil {
			return nil, err
		}
		if tcp {
			s.certificates.Config.NextProtos = h.TLS.ALPN
		}
	}
	s.settings = &listener.Settings{
		ModeTCP: tcp, PeekName: tcp && h.RoutesByName(), ProxyFrom: h.ProxyFrom, IdleTimeout: cfg.IdleTimeout, Timeouts: h.Timeouts, Limits: h.Limits,
	}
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
		if s.config.Proxy.HTTP3 != nil {
			sockets = append(sockets, socketKey{config.UDP, address})
		}
	}
	return sockets
}

func (s *service) status() admin.Service {
	status := admin.Service{Name: s.config.Name, Protocol: string(config.TCP), Mode: string(s.config.Mode), Pool: s.config.Pool}
	for _, l := range s.config.Listen {
		status.Listen = append(status.Listen, l.String())
	}
	var certificates []admin.Certificate
	if s.certificates != nil {
		certificates = s.certificates.Status()
	}
	s.handler.FillStatus(&status, certificates)
	return status
}
