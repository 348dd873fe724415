package server

import (
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sys/unix"
)

// deadAfter ends a connection whose peer acknowledges nothing, and with it the
// lock of a PC that has lost power. The kernel's own limit is a quarter of an hour.
const deadAfter = 45 * time.Second

type metrics struct {
	registry       *prometheus.Registry
	requests       *prometheus.CounterVec
	seconds        *prometheus.HistogramVec
	sent, received prometheus.Counter
	connections    prometheus.Gauge
}

func newMetrics(s *Server) *metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	add := promauto.With(registry)
	add.NewGaugeFunc(prometheus.GaugeOpts{Name: "transpart_store_free_bytes", Help: "Room left on the store's filesystem."}, func() float64 {
		free, _ := s.medium.Free()
		return float64(free)
	})
	add.NewGaugeFunc(prometheus.GaugeOpts{Name: "transpart_swarm_peers", Help: "PCs in all swarms."}, func() float64 {
		return float64(s.tracker.Peers(time.Now()))
	})
	return &metrics{
		registry:    registry,
		requests:    add.NewCounterVec(prometheus.CounterOpts{Name: "transpart_requests_total", Help: "Requests answered."}, []string{"route", "method", "code"}),
		seconds:     add.NewHistogramVec(prometheus.HistogramOpts{Name: "transpart_request_duration_seconds", Help: "Time to answer a request."}, []string{"route"}),
		sent:        add.NewCounter(prometheus.CounterOpts{Name: "transpart_sent_bytes_total", Help: "Bytes written to connections."}),
		received:    add.NewCounter(prometheus.CounterOpts{Name: "transpart_received_bytes_total", Help: "Bytes read from connections."}),
		connections: add.NewGauge(prometheus.GaugeOpts{Name: "transpart_connections", Help: "Open connections."}),
	}
}

func (m *metrics) handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

func (m *metrics) observe(route string, next http.HandlerFunc) http.Handler {
	label := prometheus.Labels{"route": route}
	return promhttp.InstrumentHandlerCounter(m.requests.MustCurryWith(label),
		promhttp.InstrumentHandlerDuration(m.seconds.MustCurryWith(label), next))
}

func (m *metrics) count(listener net.Listener) net.Listener { return countingListener{listener, m} }

type countingListener struct {
	net.Listener
	metrics *metrics
}

func (l countingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) {
				_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds()))
			})
		}
	}
	l.metrics.connections.Inc()
	return countingConn{conn, l.metrics, sync.OnceFunc(l.metrics.connections.Dec)}, nil
}

type countingConn struct {
	net.Conn
	metrics *metrics
	closed  func()
}

func (c countingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.metrics.received.Add(float64(n))
	return n, err
}

func (c countingConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.metrics.sent.Add(float64(n))
	return n, err
}

func (c countingConn) Close() error {
	c.closed()
	return c.Conn.Close()
}
