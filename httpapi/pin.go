package httpapi

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/redisconn"
)

const targetsPrefix = "/admin/targets/"

// pinned is the answer to a pin or its removal.
type pinned struct {
	Pin *controller.Pin `json:"pin"`
	// Fleet is false when Redis is failing, so that only this daemon knows about the change.
	Fleet bool `json:"fleet"`
}

func (s *Server) pin(c *fasthttp.RequestCtx) *problem {
	segment, ok := strings.CutSuffix(string(pathOf(&c.Request.Header)[len(targetsPrefix):]), "/pin")
	name, err := url.PathUnescape(segment)
	if !ok || err != nil {
		return errNotFound
	}
	target, p := s.target(name, fasthttp.StatusNotFound)
	var pin *controller.Pin
	if p == nil && c.IsPut() {
		pin, p = parsePin(c.Request.Body(), target.Loop.View().Target, c.Time())
	}
	if p != nil {
		return p
	}
	if err = target.Loop.SetPin(context.Background(), pin); err != nil {
		s.log.Warn("the pin has changed on this daemon only, until Redis is back", "target", name, "cause", redisconn.Explain(err))
	}
	sendJSON(c, fasthttp.StatusOK, pinned{pin, err == nil})
	return nil
}

// parsePin requires a scale within the target's range, because the lifetimes of stored keys and the
// sizes of sliding logs were computed for that range.
func parsePin(body []byte, t controller.Target, now time.Time) (*controller.Pin, *problem) {
	o := parseBody(body, "scale", "duration", "shed")
	want := fmt.Sprintf("a number from min_scale to max_scale (%g to %g)", t.MinScale, t.MaxScale)
	scale := o.number("scale", t.MinScale, t.MaxScale, want)
	if scale == nil {
		o.invalid("scale", want)
		return nil, o.problem
	}
	duration, err := config.DurationIn(time.Second, controller.MaxPin)(o.text("duration", "15m"))
	if err != nil {
		o.fail("invalid_duration", `"duration": %.200v`, err)
	}
	return &controller.Pin{Scale: *scale, Shed: o.flag("shed"), Until: now.Add(duration)}, o.problem
}
