// Package apps holds one application for each framework that has middleware.
// This file is the one for net/http, and README.md lists their routes.
package apps

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/websocket"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/testbed"
)

// Handler returns the Go application. Its /work is served by work.
func Handler(c *client.Client, work http.Handler) http.Handler {
	protect := c.Middleware(client.MiddlewareOptions{
		Key:       func(r *http.Request) string { return r.Header.Get("X-API-Key") },
		PolicyFor: func(r *http.Request) string { return r.Header.Get("X-Plan") },
		Cost:      func(r *http.Request) int64 { return number(r.Header.Get("X-Cost"), -1) },
		Skip:      func(r *http.Request) bool { return r.Header.Get("X-Skip") == "1" },
		Limits:    limits,
		Refuse:    refuse,
		OnError:   func(error) {},
	})
	mux := http.NewServeMux()
	mux.HandleFunc("/{$}", func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(time.Duration(number(r.FormValue("sleep"), 0)) * time.Millisecond)
		w.WriteHeader(int(number(r.FormValue("status"), http.StatusOK)))
		fmt.Fprint(w, "ok")
	})
	mux.HandleFunc("/hold", func(w http.ResponseWriter, r *http.Request) {
		_ = testbed.Until(context.Background(), func() bool { _, err := os.Stat(r.FormValue("until")); return err == nil })
		w.WriteHeader(int(number(r.FormValue("status"), http.StatusOK)))
	})
	mux.HandleFunc("/decision", func(w http.ResponseWriter, r *http.Request) {
		if d, ok := client.DecisionFrom(r.Context()); ok {
			fmt.Fprint(w, d.Reason, " ", d.Remaining)
		} else {
			fmt.Fprint(w, "none")
		}
	})
	for _, pattern := range []string{"GET /users/{id}", "/files/{rest...}", "/orgs/{org}/"} {
		mux.Handle(pattern, protect(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})))
	}
	mux.HandleFunc("/crash", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	mux.HandleFunc("/upload", func(w http.ResponseWriter, r *http.Request) {
		n, err := io.Copy(io.Discard, r.Body)
		if err != nil {
			w.WriteHeader(http.StatusInternalServerError)
		}
		fmt.Fprint(w, n)
	})
	mux.HandleFunc("/download", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 64<<20)) })
	mux.HandleFunc("/stream", func(w http.ResponseWriter, r *http.Request) {
		for testbed.Sleep(r.Context(), 50*time.Millisecond) == nil {
			fmt.Fprintln(w, "tick")
			w.(http.Flusher).Flush()
		}
	})
	mux.HandleFunc("/socket", echo)
	mux.HandleFunc("/call/{op}", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, call(c, r)) })
	mux.HandleFunc("/tag", func(w http.ResponseWriter, r *http.Request) {
		d, _ := c.Check(r.Context(), client.Request{Key: "a"}, client.Request{Key: "b", Method: "PUT", Path: "/é?secret", Route: "/{name}"})
		fmt.Fprint(w, d.Reason, " ", d.Tag)
	})
	mux.Handle("/work", work)
	return protect(mux)
}

func limits(r *http.Request) client.Limits {
	name, rate, found := strings.Cut(r.Header.Get("X-Limits"), "=")
	if !found {
		return client.Limits{}
	}
	return client.NewLimits(map[string]string{name: rate})
}

func refuse(w http.ResponseWriter, r *http.Request, d client.Decision) {
	if r.Header.Get("X-Refusal") != "own" {
		client.Refuse(w, r, d)
		return
	}
	w.WriteHeader(http.StatusTeapot)
	fmt.Fprint(w, "own ", d.Reason)
}

func number(text string, otherwise int64) int64 {
	n, _ := strconv.ParseInt(cmp.Or(text, fmt.Sprint(otherwise)), 10, 64)
	return n
}

func echo(w http.ResponseWriter, r *http.Request) {
	websocket.Server{Handler: func(conn *websocket.Conn) {
		var message string
		if websocket.Message.Receive(conn, &message) == nil {
			_ = websocket.Message.Send(conn, message) // the client would miss it
		}
	}}.ServeHTTP(w, r)
}

func call(c *client.Client, r *http.Request) string {
	var requests []client.Request
	for _, key := range r.URL.Query()["key"] {
		requests = append(requests, client.Request{Key: key, Policy: "small", Cost: number(r.FormValue("cost"), 1)})
	}
	op := map[string]func(context.Context, ...client.Request) (client.Decision, error){
		"check": c.Check, "peek": c.Peek, "charge": c.Charge, "refund": c.Refund,
	}[r.PathValue("op")]
	d, err := op(r.Context(), requests...)
	if refused, ok := errors.AsType[*client.Error](err); ok {
		return fmt.Sprint(refused.Status, " ", refused.Code)
	}
	return fmt.Sprintf("%s %d %.0fmin", d.Reason, d.Remaining-d.Debt, d.RetryAfter.Minutes())
}
