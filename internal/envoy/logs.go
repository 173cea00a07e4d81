package envoy

import (
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"

	data "github.com/envoyproxy/go-control-plane/envoy/data/accesslog/v3"
	als "github.com/envoyproxy/go-control-plane/envoy/service/accesslog/v3"

	"github.com/adaptived/adaptived/internal/accesslog"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/sampler"
)

// StreamAccessLogs takes Envoy's entries as reports, until the stream ends.
func (s *Server) StreamAccessLogs(stream als.AccessLogService_StreamAccessLogsServer) error {
	var name string // only a stream's first message has it
	for {
		if err := s.authorize(stream.Context()); err != nil { // checked for each message, because a reload can withdraw the token
			return s.countError(err)
		}
		message, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return stream.SendAndClose(&als.StreamAccessLogsResponse{})
		} else if err != nil {
			return err
		}
		if id := message.GetIdentifier(); id != nil {
			name = id.GetLogName()
		}
		var report func(sampler.Report)
		if t := s.targetOf(name); t != nil {
			report = t.Report
		}
		for _, entry := range message.GetHttpLogs().GetLogEntry() {
			s.engine.AccessLogs.Hear(ReadEntry(entry), report)
		}
	}
}

// targetOf finds the target for a log_name, which may name a target, a policy or a domain.
func (s *Server) targetOf(name string) *engine.Target {
	if t := s.engine.Target(name); t != nil {
		return t
	}
	if p, err := s.engine.Limiter.Policy([]byte(name)); err == nil {
		return s.engine.Target(p.Target)
	}
	if d := s.engine.Config().Envoy.Domains[name]; d != nil {
		return s.engine.Target(d.Target())
	}
	return nil
}

// serverFaults are the gRPC statuses that blame the server: UNKNOWN, DEADLINE_EXCEEDED, INTERNAL, UNAVAILABLE and DATA_LOSS.
var serverFaults = []string{"2", "4", "13", "14", "15"}

// ReadEntry converts a log entry. Envoy's times all count from the request's first byte, so
// the time for the check and any slow upload is subtracted.
func ReadEntry(entry *data.HTTPAccessLogEntry) accesslog.Entry {
	c, response := entry.GetCommonProperties(), entry.GetResponse()
	flags, kind := c.GetResponseFlags(), c.GetAccessLogType()
	final := kind == data.AccessLogType_NotSet || kind == data.AccessLogType_DownstreamEnd
	if !final || c.GetIntermediateLogEntry() { //nolint:staticcheck // an older Envoy has only that mark
		return accesslog.Entry{}
	}
	ticket, free := logged(c.GetMetadata())
	tried := c.GetUpstreamRequestAttemptCount() > 0 || c.GetTimeToFirstUpstreamTxByte() != nil || flags.GetNoHealthyUpstream() || flags.GetUpstreamOverflow()
	uploaded := c.GetTimeToLastRxByte() != nil || entry.GetRequest().GetRequestBodyBytes() == 0
	e := accesslog.Entry{
		Ticket: ticket, Status: int(response.GetResponseCode().GetValue()),
		Timed: tried && uploaded && !free && !flags.GetFaultInjected(), Answered: c.GetTimeToFirstUpstreamRxByte() != nil,
	}
	if e.Status == http.StatusOK && slices.Contains(serverFaults, response.GetResponseTrailers()["grpc-status"]+response.GetResponseHeaders()["grpc-status"]) {
		e.Status = http.StatusInternalServerError
	}
	asked, ended := max(routedAt(entry), c.GetTimeToLastRxByte().AsDuration()), c.GetDuration().AsDuration()
	answered := ended
	if e.Answered {
		answered = c.GetTimeToFirstUpstreamRxByte().AsDuration()
	}
	e.Wait, e.Age = max(0, answered-asked).Seconds(), (ended - answered).Seconds()
	return e
}

// checkedHeader is where deploy/envoy.yaml has the router note a request's age, in whole milliseconds.
const checkedHeader = "x-adaptived-checked-ms"

// routedAt returns the time at which a request had passed the check. Without checkedHeader it returns
// the start of the last upstream attempt, which leaves out earlier attempts and the wait for a
// connection.
func routedAt(entry *data.HTTPAccessLogEntry) time.Duration {
	sent := entry.GetCommonProperties().GetTimeToFirstUpstreamTxByte()
	ms, err := strconv.ParseUint(entry.GetRequest().GetRequestHeaders()[checkedHeader], 10, 32)
	noted := time.Duration(ms+1) * time.Millisecond // Envoy rounds down
	if err != nil || sent != nil && sent.AsDuration() < noted {
		return sent.AsDuration()
	}
	return noted
}
