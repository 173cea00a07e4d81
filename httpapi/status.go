package httpapi

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
)

var (
	//go:embed page/index.html
	pageHTML string
	//go:embed page/style.css
	pageCSS string
	//go:embed page/chart.js
	chartJS string
	//go:embed page/routes.js
	routesJS string
	//go:embed page/status.js
	statusJS string

	pageJS = chartJS + routesJS + statusJS
	// The page is one document, so that it also works behind a proxy's path prefix.
	pageBody = strings.NewReplacer("/*style*/", pageCSS, "/*script*/", pageJS).Replace(pageHTML)
	// The policy allows only the embedded style and script, so markup in a displayed name cannot run.
	pagePolicy = fmt.Sprintf("default-src 'none'; connect-src 'self'; img-src data:; style-src %s; script-src %s",
		digest(pageCSS), digest(pageJS))
)

func digest(source string) string {
	sum := sha256.Sum256([]byte(source))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func (*Server) page(c *fasthttp.RequestCtx) *problem {
	c.SetContentType("text/html; charset=utf-8")
	c.Response.Header.Set("Content-Security-Policy", pagePolicy)
	c.SetBodyString(pageBody)
	return nil
}

func (s *Server) status(c *fasthttp.RequestCtx) *problem {
	c.Response.Header.Set("Cache-Control", "no-store")
	h, token := &c.Request.Header, s.engine.Config().Server.AdminToken
	isAdmin := token != "" && config.PresentsToken(h.Peek(config.TokenHeader), h.Peek("Authorization"), token)
	sendJSON(c, fasthttp.StatusOK, s.engine.Status(engine.StatusOptions{History: c.QueryArgs().Has("history"), WholeNames: isAdmin}))
	return nil
}

func (s *Server) prometheus(c *fasthttp.RequestCtx) *problem {
	s.scrape(c)
	return nil
}

// ready does not depend on Redis: a daemon that listens can decide without it.
func (s *Server) ready(c *fasthttp.RequestCtx) *problem {
	if s.draining.Load() {
		return &problem{fasthttp.StatusServiceUnavailable, "draining", "this daemon is about to stop"}
	}
	return s.alive(c)
}

func (*Server) alive(c *fasthttp.RequestCtx) *problem {
	c.SetContentType("text/plain")
	c.SetBodyString("ok\n")
	return nil
}
