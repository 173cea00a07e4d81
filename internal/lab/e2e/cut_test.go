package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// quotas has buckets that earn no token during a test.
const quotas = `
[server]
admin_token = "admin"
[targets.api]
[policies]
default = { target = "api", limits = [{ rate = "10000/366d" }] }
leaky = { target = "api", limits = [{ rate = "10000/366d", algorithm = "leaky_bucket" }] }
`

var quotaPolicies = []string{"default", "leaky"}

// pinAt pins the scale of quotas through the first daemon, and waits until all have it.
func pinAt(fleet []daemon, scale float64) {
	fleet[0].t.Helper()
	fleet[0].do(http.MethodPut, "/admin/targets/api/pin", fmt.Sprintf(`{"scale":%g}`, scale), "Authorization", "Bearer admin")
	awaitLimit(fleet, int64(10_000*scale))
}

func (d daemon) spend(policy string, cost int) testbed.Response {
	d.t.Helper()
	return d.post("/check", fmt.Sprintf(`{"key":"customer","policy":%q,"cost":%d}`, policy, cost))
}

func TestQuotaThatAPinWithheldReturnsWithTheLimit(t *testing.T) {
	t.Parallel()
	fleet := startPair(t, quotas+redisAt(testkit.Redis(t).URL()))
	pinAt(fleet, 0.1)
	for _, policy := range quotaPolicies {
		testkit.Equal(t, policy+" under the pin", fleet[0].spend(policy, 1).Remaining, 999)
		testkit.Equal(t, policy+" past the scaled burst", fleet[1].spend(policy, 1000).Reason, "limited")
	}
	fleet[0].do(http.MethodDelete, "/admin/targets/api/pin", "", "Authorization", "Bearer admin")
	awaitLimit(fleet, 10_000)
	for _, policy := range quotaPolicies {
		testkit.Equal(t, policy+" afterwards", fleet[1].spend(policy, 1000).Remaining, 8999)
	}
}
