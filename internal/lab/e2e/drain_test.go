package e2e

import (
	"net/http"
	"syscall"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestADrainingDaemonIsUnreadyAndStillAnswers(t *testing.T) {
	t.Parallel()
	d := start(t, "server.drain = '10m'\n"+redisAt(testkit.Redis(t).URL()))
	d.Signal(syscall.SIGTERM)
	d.awaitLog("draining")
	testkit.Equal(t, "readiness", d.do(http.MethodGet, "/readyz", "").Status, http.StatusServiceUnavailable)
	testkit.Equal(t, "health", d.do(http.MethodGet, "/healthz", "").Status, http.StatusOK)
	testkit.Equal(t, "a check's source", d.check("default", "k").Source, "redis")
	d.Signal(syscall.SIGTERM)
	testkit.OK(t, d.Wait())

	brief := start(t, "server.drain = '100ms'")
	brief.Signal(syscall.SIGTERM)
	testkit.OK(t, brief.Wait())
}
