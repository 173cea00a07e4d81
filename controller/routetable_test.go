package controller

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// ask finds the route of a request such as "GET /users/7".
func (t *routeTable) ask(request string) RouteID {
	method, path, _ := strings.Cut(request, " ")
	return t.find([]byte(method), []byte(path), nil)
}

// play asks for perStep requests in each step, for the given seconds. It calls request with each request's
// number.
func (t *routeTable) play(seconds, perStep int, request func(n int) string) {
	for n := range seconds * 4 * perStep {
		if n%perStep == 0 {
			t.fade(interval.Seconds())
		}
		t.ask(request(n))
	}
}

func (t *routeTable) nameOf(request string) string { return t.label(t.ask(request), true) }

// word returns random letters. They look like a literal segment, except that they are rare.
func word(random *rand.Rand) string {
	letters := make([]byte, 12)
	for i := range letters {
		letters[i] = byte('a' + random.IntN(26))
	}
	return string(letters)
}

func TestPathsAreGroupedIntoRoutes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for _, c := range []struct{ request, whole, public string }{ // # is a number, and @ a random word
		{"GET /", "GET /", "GET /"},
		{"GET /health", "GET /health", "GET /health"},
		{"POST /health", "POST /health", "POST /health"},
		{"BREW /health", "* /health", "* /health"},
		{"GET /users/#", "GET /users/*", "GET /users/…"},
		{"GET /users/@", "GET /users/*", "GET /users/…"},
		{"GET /users/7", "GET /users/*", "GET /users/…"},
		{"GET /users/#/posts", "GET /users/*/posts", "GET /users/…"},
		{"GET /v2/files/@/@/@", "GET /v2/files/*", "GET /v2/…"},
		{"GET /@/settings", "GET /*/settings", "GET /*/…"},
		{"GET //search/?q=@", "GET /search", "GET /search"},
		{"GET /a/b/c/d/e/f/g", "GET /a/b/c/d/e/f", "GET /a/…"},
		{"GET /hooks/opensesame", "GET /hooks/opensesame", "GET /hooks/…"},
		{"GET /9f3a12bc4d21f0", "GET /*", "GET /*"},
		{"GET /" + strings.Repeat("x", 33), "GET /*", "GET /*"},
		{"GET /line\nbreak", "GET /*", "GET /*"},
	} {
		table := new(routeTable)
		request := func(n int) string {
			text := strings.ReplaceAll(c.request, "#", fmt.Sprint(n))
			for strings.Contains(text, "@") {
				text = strings.Replace(text, "@", word(random), 1)
			}
			return text
		}
		table.play(5, 25, request)
		id := table.ask(request(0))
		testkit.Equal(t, c.request, table.label(id, true), c.whole)
		testkit.Equal(t, c.request+" in public", table.label(id, false), c.public)
	}
}

func TestATemplateIsARouteAtOnceAndIsShownWhole(t *testing.T) {
	table := new(routeTable)
	for _, name := range []string{"/users/{id}/posts", "GET /users/{id}/posts"} {
		id := table.find([]byte("GET"), []byte("/users/7/posts"), []byte(name))
		testkit.Equal(t, name, table.label(id, false), "GET /users/{id}/posts")
	}
}

func TestARouteHasOneIDOnEveryDaemon(t *testing.T) {
	one, other := new(routeTable), new(routeTable)
	one.play(2, 10, func(n int) string { return fmt.Sprint("GET /users/", n) })
	other.play(9, 50, func(n int) string { return []string{"GET /health", "GET /users/1"}[n%2] })
	testkit.Equal(t, "the ID", one.ask("GET /users/5"), other.ask("GET /users/6"))
}

func TestRarePathsArePooled(t *testing.T) {
	table := new(routeTable)
	table.play(20, 100, func(n int) string {
		switch {
		case n%100 == 0:
			return "GET /about"
		case n%100 == 1:
			return "GET /api/export"
		case n%10 == 2:
			return "GET /api/search"
		}
		return "GET /api/items"
	})
	testkit.Equal(t, "a tenth of the traffic", table.nameOf("GET /api/search"), "GET /api/search")
	testkit.Equal(t, "a hundredth", table.nameOf("GET /api/export"), "GET /api/*")
	testkit.Equal(t, "a hundredth, at the top", table.nameOf("GET /about"), "GET /*")

	table.play(20, 2000, func(int) string { return "GET /api/items" })
	testkit.Equal(t, "a route that a flood has made rare", table.nameOf("GET /api/search"), "GET /api/search")
}

func TestRandomPathsShareOneRouteAndCostNoMemory(t *testing.T) {
	table, random := new(routeTable), rand.New(rand.NewPCG(1, 0))
	table.play(2, 25, func(int) string { return "GET /health" })
	before := len(table.routes)
	table.play(10, 2500, func(int) string { return "GET /" + word(random) + "/" + word(random) })
	testkit.Equal(t, "their route", table.nameOf("GET /"+word(random)), "GET /*")
	testkit.Between(t, "routes added by 100,000 paths", len(table.routes)-before, 0, 1)
	testkit.Equal(t, "the route from before", table.nameOf("GET /health"), "GET /health")

	method, path := []byte("GET"), []byte("/"+word(random)+"/"+word(random))
	testkit.Equal(t, "allocations for one", testing.AllocsPerRun(100, func() {
		path[1+random.IntN(12)] = byte('a' + random.IntN(26))
		table.find(method, path, nil)
	}), 0)
}

func TestTheTableIsBoundedAndMakesRoomForAHotRoute(t *testing.T) {
	table, random, most := new(routeTable), rand.New(rand.NewPCG(1, 0)), 0
	for range 200 {
		path := "GET /" + word(random)
		table.play(1, 25, func(int) string {
			most = max(most, len(table.routes))
			return path
		})
		testkit.Equal(t, "the route that is hot now", table.nameOf(path), path)
	}
	testkit.Equal(t, "the most routes", most, maxNames)
	testkit.Between(t, "prefixes", len(table.prefixes), 1, maxNames)

	for range forgetRoute + 1 {
		table.fade(1)
	}
	testkit.Equal(t, "routes and prefixes after a long quiet", len(table.routes)+len(table.prefixes), 0)
}

func TestRareTemplatesLeaveRoomForAHotOne(t *testing.T) {
	table, pooled := new(routeTable), 0
	find := func(name string) RouteID { return table.find([]byte("GET"), nil, []byte(name)) }
	for i := range 100 {
		if find(fmt.Sprint("/page", i)) == 0 {
			pooled++
		}
	}
	testkit.Equal(t, "of 100 rare templates, pooled", pooled, 100-maxNames/2)
	testkit.Equal(t, "the pool's name", table.label(0, false), "other")
	for range 20 {
		find("/hot")
	}
	testkit.Equal(t, "a hot one", table.label(find("/hot"), false), "GET /hot")
}

func TestOnlyTheFirstSegmentLeavesTheDaemon(t *testing.T) {
	const secret = "opensesame"
	f := newFleet(t, latencySignal)
	d := f.start()
	f.run(12*interval, func() {
		c := Claim{Key: 2, Cost: 1, Route: d.Gate().Route([]byte("POST"), []byte("/hooks/"+secret), nil)}
		if d.Gate().Admit(&c, f.now) {
			d.Gate().End(End{Tag: c.Tag(), Seconds: 0.01, Requests: 1})
		}
		if stored := fmt.Sprint(f.server.Client.HVals(t.Context(), recordKey).Val()); strings.Contains(stored, secret) {
			t.Fatalf("Redis holds the path: %s", stored)
		}
	})
	names := map[string]string{}
	for _, r := range d.View().Routes {
		names[r.WholeName] = r.Name
	}
	testkit.Equal(t, "the public name", names["POST /hooks/"+secret], "POST /hooks/…")
}
