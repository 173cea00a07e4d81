package envoy

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	common "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	envoytype "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/accesslog"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/limiter"
	"github.com/adaptived/adaptived/internal/metrics"
)

const rules = `
descriptors:
  - { key: user, rate_limit: &two { unit: year, requests_per_unit: 2 } }
  - { key: user, value: free }
  - { key: user, value: banned, rate_limit: { unit: YEAR, requests_per_unit: 0 } }
  - { key: user, value: boss, rate_limit: { unlimited: true, replaces: [{ name: site }] } }
  - { key: user, value: "b*", rate_limit: { <<: *two, requests_per_unit: 3 } }
  - { key: user, value: "bo*", rate_limit: { <<: *two, requests_per_unit: 4 } }
  - { key: site, rate_limit: { unit: year, requests_per_unit: 10, name: site } }
  - { key: status, value: 200, rate_limit: *two }
  - { key: trial, shadow_mode: yes, rate_limit: *two }
  - key: path
    value: /files/*
    share_threshold: true
    descriptors: [{ key: verb, rate_limit: *two }]
  - { key: model, value: a, quota_mode: true, rate_limit: { unit: year, requests_per_unit: 1 }, metadata: { route: { to: a, a: 1 } } }
  - { key: model, value: b, quota_mode: true, rate_limit: *two, metadata: { route: { to: b, b: 2 } } }
`

const settings = `
[envoy]
rules = "rules"
domains.counting.count_denied = true
domains.tagging.target = "api"
[targets.api]
latency = { threshold = "1s" }
[routes]
"GET /health" = { skip = true }
"GET /reports/{id}" = { cost = 2 }
"POST /login" = { policy = "login" }
[policies.login]
limits = [{ rate = "1/366d" }]
[policies.ip]
key_type = "ip"
limits = [{ rate = "2/366d" }]
[policies.jobs]
limits = [{ in_flight = 1, lease = "1h" }]
[policies.plan]
limits = [{ rate = "2/366d" }]
deny = ["spam", "tenant=a%2Cb,*"]
exempt = ["192.0.2.1"]
`

func newService(t *testing.T, redis string) *Service {
	t.Helper()
	dir := t.TempDir()
	testkit.OK(t, os.Mkdir(filepath.Join(dir, "rules"), 0o700))
	for _, domain := range []string{"shop", "counting", "tagging"} {
		testkit.OK(t, os.WriteFile(filepath.Join(dir, "rules", domain), []byte("domain: "+domain+rules), 0o600))
	}
	cfg, err := config.Parse(filepath.Join(dir, "c.toml"), []byte(redis+settings), config.Overrides{})
	testkit.OK(t, err)
	e, err := engine.Start(cfg, engine.Options{Log: testkit.Quiet, Level: new(slog.LevelVar), ObserveRedis: func(time.Duration) {}})
	testkit.OK(t, err)
	t.Cleanup(e.Stop)
	return NewService(e, metrics.New())
}

// request reads a domain, and descriptors such as "k=v;k=v". A part may also be +N or -N for its
// hits_addend, N/year for its limit override, or xN for the request's hits.
func request(text string) *rls.RateLimitRequest {
	words := strings.Fields(text)
	req := &rls.RateLimitRequest{Domain: words[0]}
	for _, word := range words[1:] {
		d := new(common.RateLimitDescriptor)
		for part := range strings.SplitSeq(word, ";") {
			n, _ := strconv.Atoi(strings.Trim(part, "+-x/year"))
			switch key, value, isEntry := strings.Cut(part, "="); {
			case isEntry:
				d.Entries = append(d.Entries, &common.RateLimitDescriptor_Entry{Key: key, Value: value})
			case part[0] == 'x':
				req.HitsAddend = uint32(n)
			case strings.HasSuffix(part, "/year"):
				d.Limit = &common.RateLimitDescriptor_RateLimitOverride{RequestsPerUnit: uint32(n), Unit: envoytype.RateLimitUnit_YEAR}
			default:
				d.HitsAddend, d.IsNegativeHits = wrapperspb.UInt64(uint64(n)), part[0] == '-'
			}
		}
		req.Descriptors = append(req.Descriptors, d)
	}
	return req
}

// brief writes an answer as its code, and each status as remaining/limit, with a ! if it is over.
func brief(resp *rls.RateLimitResponse) string {
	text := resp.GetOverallCode().String()
	for _, s := range resp.GetStatuses() {
		text += fmt.Sprint(" ", s.GetLimitRemaining())
		if l := s.GetCurrentLimit(); l != nil {
			text += fmt.Sprint("/", l.GetRequestsPerUnit(), l.GetName())
		}
		if s.GetCode() != rls.RateLimitResponse_OK {
			text += "!"
		}
	}
	return text
}

var stories = map[string][]string{
	"matching": {
		"shop user=a user=free user=banned", "OVER_LIMIT 2/2 0 0/0!",
		"shop user=a user=bob status=200 status=201 User=a", "OK 1/2 2/3 1/2 0 0",
		"shop user=a;more=1 path=/files/a", "OK 0 0",
		"shop path=/files/a;verb=get path=/files/b;verb=get path=/files/b;verb=put", "OK 1/2 0/2 1/2",
		"elsewhere user=a user=a;5/year", "OK 0 0",
	},
	"a denial charges nothing": {
		"shop site=1 user=c;x2", "OK 8/10site 0/2",
		"shop site=1 user=c", "OVER_LIMIT 8/10site 0/2!",
		"shop site=1 user=c", "OVER_LIMIT",
		"shop site=1 user=d;x3", "OVER_LIMIT 8/10site 0/2!",
		"shop site=1 user=e user=e user=e", "OVER_LIMIT 8/10site 1/2 2/2 0/2!",
		"shop site=1 user=e", "OK 7/10site 1/2",
	},
	"count_denied": {
		"counting site=1 user=c;x2", "OK 8/10site 0/2",
		"counting site=1 user=c", "OVER_LIMIT 7/10site 0/2!",
		"counting user=c;-1", "OK 0/2",
		"counting user=c;-1", "OK 1/2",
	},
	"own hits are always recorded": {
		"shop site=2;+10", "OK 0/10site",
		"shop site=2;+0", "OK 0/10site",
		"shop site=2;+5 user=f", "OVER_LIMIT 0/10site! 2/2",
		"shop site=2;+0", "OVER_LIMIT 0/10site!",
		"shop site=2;-7", "OK 2/10site",
		"shop site=2;-70", "OK 10/10site",
	},
	"limit overrides": {
		"shop any=1;thing=2;1/year", "OK 0/1",
		"shop any=1;thing=2;1/year", "OVER_LIMIT 0/1!",
		"shop user=g;5/year user=g", "OK 4/5 0/2",
	},
	"replacing": {
		"shop site=3 user=boss", "OK 0 4294967295",
		"shop site=3", "OK 9/10site",
	},
	"shadow": {
		"shop trial=1 user=banned", "OVER_LIMIT 2/2 0/0!",
		"shop trial=1;x2", "OK 0/2",
		"shop trial=1 site=4", "OK 0/2 9/10site",
	},
	"quotas": {
		"shop model=a model=b site=5", "OK 0/1 1/2 9/10site",
		"shop model=a model=b site=5", "OK 0/1! 0/2 8/10site",
		"shop model=a model=b site=5", "OVER_LIMIT 0/1! 0/2! 8/10site",
	},
	"a route is not counted": {
		"shop adaptived.method=GET;adaptived.path=/a user=h", "OK 0 1/2",
		"shop adaptived.path=/a;1/year adaptived.path=/a;1/year", "OK 0 0",
		"any policy=plan;key=routed adaptived.method=;adaptived.path=", "OK 1/2 0",
	},
	"route rules": {
		"any policy=plan;key=spam adaptived.method=GET;adaptived.path=/health", "OK 4294967295 0",
		"any policy=plan;key=r adaptived.method=GET;adaptived.path=/Reports/1", "OK 0/2 0",
		"any policy=plan;key=s;x1 adaptived.method=GET;adaptived.path=/reports/1", "OK 1/2 0",
		"any policy=plan;key=t policy=plan;key=u;+0 adaptived.method=POST;adaptived.path=/login", "OK 1/2 2/2 0/1",
		"any policy=plan;key=t policy=plan;key=v;+0 adaptived.method=POST;adaptived.path=/login/", "OVER_LIMIT 1/2 2/2 0/1!",
	},
	"policies": {
		"any policy=plan;key=k policy=plan;key=j policy=plan", "OK 1/2 1/2 1/2",
		"shop policy=plan;user=k policy=unknown", "OK 0/2 0",
		"any policy=plan;key=k", "OVER_LIMIT 0/2!",
		"any policy=plan;remote_address=192.0.2.1 policy=plan;key=192.0.2.1", "OK 4294967295 1/2",
		"any policy=ip;ip=unknown policy=ip;ip=other", "OK 0/2 0/2",
		"any policy=plan;key=spam", "OVER_LIMIT 0!",
		"any policy=plan;tenant=a,b;user=c", "OVER_LIMIT 0!",
	},
}

func TestAnswers(t *testing.T) {
	for store, redis := range map[string]string{
		"memory":  "",
		"Redis":   fmt.Sprintf("redis = { url = %q, timeout = '5s' }", testkit.Redis(t).URL()),
		"Cluster": fmt.Sprintf("redis = { url = %q, timeout = '5s', mode = 'cluster' }", testkit.Cluster(t, 0, nil)[0].URL()),
	} {
		s := newService(t, redis)
		for name, steps := range stories {
			for i := 0; i < len(steps); i += 2 {
				resp, err := s.Decide(t.Context(), request(steps[i]))
				testkit.OK(t, err)
				got, want := brief(resp), steps[i+1]
				if !strings.Contains(want, " ") { // the statuses of a repeated denial differ in a Cluster
					got, _, _ = strings.Cut(got, " ")
				}
				testkit.Equal(t, fmt.Sprintf("%s, %s, %s", store, name, steps[i]), got, want)
				waits := resp.GetOverallCode() != rls.RateLimitResponse_OK && !strings.HasSuffix(want, " 0!")
				testkit.Equal(t, "Retry-After on "+steps[i], len(resp.GetResponseHeadersToAdd()) == 1, waits)
			}
		}
	}
}

func TestWindowsAndMetadata(t *testing.T) {
	const year = 365 * 24 * 60 * 60
	before := time.Now().Unix()
	resp, err := newService(t, "").Decide(t.Context(), request("shop model=a model=b"))
	testkit.OK(t, err)
	s := resp.GetStatuses()[0]
	testkit.Equal(t, "unit", s.GetCurrentLimit().GetUnit(), rls.RateLimitResponse_RateLimit_YEAR)
	testkit.Between(t, "reset", s.GetDurationUntilReset().GetSeconds(), year-time.Now().Unix()%year, year-before%year)
	testkit.Equal(t, "metadata", fmt.Sprint(resp.GetDynamicMetadata().AsMap()), "map[metadata:map[route:map[a:1 b:2 to:a]]]")
}

// loggedFor returns what the log entry of an answered request would hold.
func loggedFor(resp *rls.RateLimitResponse) accesslog.Ticket {
	ticket, _ := logged(&core.Metadata{FilterMetadata: map[string]*structpb.Struct{"envoy.filters.http.ratelimit": resp.GetDynamicMetadata()}})
	return ticket
}

func TestALeaseIsHeldOnlyWhereEnvoyWillLogIt(t *testing.T) {
	const job = "shop policy=jobs;key=k adaptived.log=grpc"
	s := newService(t, "")
	ask := func(ctx context.Context, text string) *rls.RateLimitResponse {
		resp, err := s.Decide(ctx, request(text))
		testkit.OK(t, err)
		return resp
	}
	freed := func(what string) {
		testkit.Eventually(t, what, func() bool {
			peek := &limiter.Request{Op: buckets.Peek, Checks: []limiter.Check{{Key: []byte("k"), Policy: []byte("jobs"), Cost: 1}}}
			d, err := s.engine.Limiter.Decide(peek, time.Now())
			return err == nil && d.Reason == limiter.OK
		})
	}
	first := ask(t.Context(), job)
	testkit.Equal(t, "a cap's unit", first.GetStatuses()[0].GetCurrentLimit().GetUnit(), rls.RateLimitResponse_RateLimit_UNKNOWN)
	testkit.Equal(t, "a second request", brief(ask(t.Context(), job)), "OVER_LIMIT 0/1! 0")
	testkit.OK(t, s.engine.Release(loggedFor(first).Lease, 200))
	freed("the log frees the place")

	ask(t.Context(), "shop model=a")
	testkit.Equal(t, "with a quota that is spent", ask(t.Context(), job+" model=a").GetOverallCode(), rls.RateLimitResponse_OVER_LIMIT)
	freed("a denial frees the place")

	late, cancel := context.WithCancel(t.Context())
	cancel()
	ask(late, job)
	freed("an answer that comes too late frees the place")

	for i, text := range []string{"shop policy=jobs;key=k", "shop policy=jobs;key=k;+0 adaptived.log=grpc"} {
		testkit.Equal(t, "the lease of "+text, loggedFor(ask(t.Context(), text)).Lease, "")
		testkit.Equal(t, "checks without a lease", s.engine.Unleased("jobs"), int64(i+1))
	}
}

func TestARouteIsAnsweredWithATagBesideTheRulesMetadata(t *testing.T) {
	s := newService(t, "")
	for _, step := range []struct {
		request          string
		tag, rulesOwnToo bool
	}{
		{"tagging model=b adaptived.method=GET;adaptived.path=/a", true, true},
		{"tagging user=a", false, false},
		{"tagging user=a adaptived.path=/" + strings.Repeat("x", 60<<10), true, false},
		{"tagging user=a adaptived.path=/a", false, false}, // denied
		{"shop user=a adaptived.path=/a", false, false},
	} {
		resp, err := s.Decide(t.Context(), request(step.request))
		testkit.OK(t, err)
		what := fmt.Sprintf("%.60s", step.request)
		testkit.Equal(t, "a tag for "+what, loggedFor(resp).Tag != controller.Tag{}, step.tag)
		testkit.Equal(t, "metadata for "+what, resp.GetDynamicMetadata().GetFields()["metadata"] != nil, step.rulesOwnToo)
	}
}

func TestAnInvalidRequestIsExplainedAndChargesNothing(t *testing.T) {
	s, noUnit := newService(t, ""), request("shop user=a user=b;1/year")
	noUnit.Descriptors[1].Limit.Unit = envoytype.RateLimitUnit_UNKNOWN
	for want, req := range map[string]*rls.RateLimitRequest{
		"needs a domain":       {Descriptors: noUnit.GetDescriptors()},
		"and has 0":            request("shop"),
		"and has 65":           request("shop" + strings.Repeat(" user=a", 65)),
		"descriptors[1]":       noUnit,
		`did you mean "plan"?`: request("any policy=plan;key=k;+1 policy=plam"),
	} {
		if _, err := s.Decide(t.Context(), req); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want an error with %s", err, want)
		}
	}
	resp, err := s.Decide(t.Context(), request("shop user=a policy=plan;key=k"))
	testkit.OK(t, err)
	testkit.Equal(t, "afterwards", brief(resp), "OK 1/2 1/2")
}
