package httpapi

import (
	"context"

	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"github.com/valyala/fasthttp"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/adaptived/adaptived/internal/textenc"
)

// This file serves the HTTP routes that envoyproxy/ratelimit has.

func (s *Server) envoyJSON(c *fasthttp.RequestCtx) *problem {
	var req rls.RateLimitRequest
	body, err := textenc.ToUTF8(c.Request.Body())
	if err == nil {
		err = protojson.Unmarshal(body, &req)
	}
	if err != nil {
		return badRequest("invalid_json", "the body is not a RateLimitRequest: %.200v", err)
	}
	resp, err := s.envoy.Decide(context.Background(), &req)
	if err != nil {
		return badRequest("bad_request", "%v", err)
	}
	if resp.GetOverallCode() != rls.RateLimitResponse_OK {
		c.SetStatusCode(fasthttp.StatusTooManyRequests)
	}
	for _, header := range resp.GetResponseHeadersToAdd() {
		c.Response.Header.Set(header.GetKey(), header.GetValue())
	}
	if body, err = protojson.Marshal(resp); err != nil {
		panic(err) // we built the response, so it always encodes
	}
	c.SetContentType("application/json")
	c.SetBody(body)
	return nil
}

func (s *Server) healthcheck(c *fasthttp.RequestCtx) *problem {
	if p := s.ready(c); p != nil {
		p.status = fasthttp.StatusInternalServerError
		return p
	}
	c.SetBodyString("OK")
	return nil
}
