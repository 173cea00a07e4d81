package client_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/adaptived/adaptived/client"
)

func ExampleClient_Check() {
	c := client.New(daemonURL, client.Options{Token: "secret", Timeout: time.Minute})
	for range 3 {
		d, err := c.Check(context.Background(), client.Request{Key: "user:42", Policy: "free"})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(d.Allowed, d.Reason, d.Remaining)
	}
	// Output:
	// true ok 1
	// true ok 0
	// false limited 0
}

func ExampleClient_Middleware() {
	c := client.New(daemonURL, client.Options{Token: "secret", Timeout: time.Minute})
	protect := c.Middleware(client.MiddlewareOptions{
		Policy: "free",
		Key:    func(r *http.Request) string { return r.Header.Get("X-API-Key") },
	})
	handler := protect(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "hello") }))

	for range 3 {
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(context.Background(), http.MethodGet, "/", nil)
		r.Header.Set("X-API-Key", "abc")
		handler.ServeHTTP(w, r)
		fmt.Println(w.Code, w.Header().Get("X-RateLimit-Remaining"))
	}
	// Output:
	// 200 1
	// 200 0
	// 429 0
}
