package client_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// inMemory is a transport that calls a handler, for tests on a fake clock.
type inMemory http.HandlerFunc

func (h inMemory) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	h(w, r)
	return w.Result(), nil
}

func (h inMemory) client() *client.Client {
	return client.New("http://daemon", client.Options{HTTPClient: &http.Client{Transport: h}})
}

func preflight(t *testing.T) *http.Request {
	r := httptest.NewRequestWithContext(t.Context(), http.MethodOptions, "/a", nil)
	r.Header.Set("Origin", "https://page.test")
	r.Header.Set("Access-Control-Request-Method", "GET")
	return r
}

func fixedLimits(name, rate string) func(*http.Request) client.Limits {
	return func(*http.Request) client.Limits { return client.NewLimits(map[string]string{name: rate}) }
}

// No release lacks just one of the features, so this daemon is a fake.
func TestAnOldDaemonLosesOnlyWhatItRefusesAndIsTriedEachMinute(t *testing.T) {
	for unknown, want := range map[string]string{
		"method":                  "key limits policy preflight",
		"preflight":               "key limits method path policy",
		"limits":                  "key method path policy preflight",
		"method preflight limits": "key policy",
	} {
		synctest.Test(t, func(t *testing.T) {
			var answered []string
			refused, told, lacks := 0, 0, strings.Fields(unknown)
			c := inMemory(func(w http.ResponseWriter, r *http.Request) {
				var fields map[string]json.RawMessage
				testkit.OK(t, json.NewDecoder(r.Body).Decode(&fields))
				if i := slices.IndexFunc(lacks, func(name string) bool { return fields[name] != nil }); i >= 0 {
					refused++
					w.WriteHeader(http.StatusBadRequest)
					fmt.Fprintf(w, `{"error":"unknown_field","message":"unknown field \"%s\" in the body; did you mean \"path\"?"}`, lacks[i])
					return
				}
				answered = append(answered, strings.Join(slices.Sorted(maps.Keys(fields)), " "))
				fmt.Fprint(w, `{"reason":"limited"}`)
			}).client()
			o := client.MiddlewareOptions{Limits: fixedLimits("day", "5/day"), OnError: func(error) { told++ }}
			h := c.Middleware(o)(http.HandlerFunc(nothing))
			for range 3 {
				h.ServeHTTP(httptest.NewRecorder(), preflight(t))
				time.Sleep(31 * time.Second)
			}
			testkit.Equal(t, "checks without "+unknown, fmt.Sprint(answered), fmt.Sprint([]string{want, want, want}))
			testkit.Equal(t, "refusals, and errors told", fmt.Sprint(refused, told), fmt.Sprint(2*len(lacks), len(lacks)))
		})
	}
}
