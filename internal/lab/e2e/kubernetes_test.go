package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func (d daemon) checkWith(token string) testbed.Response {
	d.t.Helper()
	return d.post("/check", `{"key":"k","policy":"free"}`, "X-Adaptived-Token", token)
}

func TestKubernetesObjectsFitEachOther(t *testing.T) {
	t.Parallel()
	m := readManifests(t)
	deployment, pod, security := m.deployment.Spec, m.pod(), m.pod().Security
	for name, selector := range map[string]map[string]string{
		"Deployment": deployment.Selector.Labels, "Service": m.service.Spec.Selector, "PodDisruptionBudget": m.budget.Spec.Selector.Labels,
	} {
		testkit.Equal(t, name+" selects the pods", len(selector) > 0 && maps.Equal(selector, deployment.Template.Metadata.Labels), true)
	}
	testkit.Equal(t, "replicas", deployment.Replicas, 2)
	testkit.Equal(t, "unavailable in an update", deployment.Strategy.RollingUpdate.MaxUnavailable, "0")
	testkit.Equal(t, "unavailable in an eviction", m.budget.Spec.MaxUnavailable, "1")

	contains(t, "the Dockerfile", readFile(t, root+"Dockerfile"), fmt.Sprintf("\nUSER %d:%d\n", security.User, security.Group))
	testkit.Equal(t, "not root, and read-only", security.NonRoot && pod.Containers[0].Security.ReadOnly, true)
	for _, volume := range pod.Volumes {
		if volume.Secret.Name != "" { // its files belong to root and the fsGroup
			testkit.Equal(t, "the daemon can read the Secret", security.FSGroup == security.Group && volume.Secret.Mode&0o040 != 0, true)
		}
	}
}

func TestKubernetesObjectsFitTheirConfig(t *testing.T) {
	t.Parallel()
	m := readManifests(t)
	cfg, live, ready := parseConfig(t, m.config()), m.pod().Containers[0].Liveness, m.pod().Containers[0].Readiness
	served := map[string]string{}
	for _, port := range m.service.Spec.Ports {
		served[port.Name] = everywhere(m.port(port.Target))
	}
	testkit.Equal(t, "behind the Service's http", served["http"], cfg.Server.Listen)
	testkit.Equal(t, "behind the Service's grpc", served["grpc"], cfg.Envoy.Listen)
	for _, probe := range []podProbe{live, ready} {
		testkit.Equal(t, "the address of "+probe.Get.Path, everywhere(m.port(probe.Get.Port)), cfg.Server.Listen)
	}

	noticed := time.Duration(ready.Period*ready.Failures+ready.Timeout) * time.Second
	testkit.Equal(t, "readiness has its times", min(ready.Period, ready.Failures, ready.Timeout) > 0, true)
	testkit.Between(t, "the drain", cfg.Server.Drain, noticed+time.Second, time.Duration(m.pod().GraceSeconds-1)*time.Second-stopTime)

	testkit.Equal(t, "the sources", signalSources(cfg), "latency=report")
	optional := parseConfig(t, m.uncommented())
	testkit.Equal(t, "the sources with every line on", signalSources(optional), "cpu=prometheus latency=report")
	testkit.Equal(t, "proxies with every line on", len(optional.Server.TrustedProxies), 1)
}

func TestKubernetesSecretMustBeFilledIn(t *testing.T) {
	t.Parallel()
	m := readManifests(t)
	output, ok := run(t, m.mount(t, t.TempDir()), program, "validate")
	testkit.Equal(t, "valid as shipped", ok, false)
	testkit.Equal(t, "values", len(m.secret.StringData), 3)
	for name := range m.secret.StringData {
		contains(t, "the faults", output, name+" is empty")
	}
}

func TestKubernetesPodServesReloadsAndDrains(t *testing.T) {
	t.Parallel()
	m, dir, address, envoyAddress := readManifests(t), t.TempDir(), freeAddress(t), freeAddress(t)
	edit := func(pairs ...string) {
		m.configMap.Data["config.toml"] = strings.NewReplacer(pairs...).Replace(m.config())
	}
	cfg, server := parseConfig(t, m.config()), testkit.Redis(t, "requirepass hunter2")
	// The drain is made to outlast any slow machine.
	edit(cfg.Server.Listen, address, cfg.Envoy.Listen, envoyAddress, fmt.Sprintf("drain = %q", cfg.Server.Drain), "drain = '10m'")
	m.secret.StringData = map[string]string{"api-token": "first", "admin-token": "admin", "redis-url": "redis://:hunter2@" + server.Addr()}
	d := awaitDaemon(t, testkit.Run(t, append(m.mount(t, dir), "ADAPTIVED_LISTEN="+address), program), address)
	probes := func() string {
		c := m.pod().Containers[0]
		return fmt.Sprint(d.do(http.MethodGet, c.Liveness.Get.Path, "").Status, d.do(http.MethodGet, c.Readiness.Get.Path, "").Status)
	}
	testkit.Equal(t, "liveness and readiness", probes(), "200 200")
	testkit.Eventually(t, "a check is answered from Redis", func() bool { return d.checkWith("first").Source == "redis" })
	testkit.Equal(t, "a check with no token", d.checkWith("").Status, http.StatusUnauthorized)
	testkit.Equal(t, "the admin token", d.post("/admin/inspect", `{"key":"k"}`, "X-Adaptived-Token", "admin").Status, http.StatusOK)
	conn, err := grpc.NewClient(envoyAddress, grpc.WithTransportCredentials(insecure.NewCredentials()))
	testkit.OK(t, err)
	_, err = ask(t.Context(), conn, "free", "k")
	testkit.Equal(t, "Envoy's call with no token", status.Code(err), codes.Unauthenticated)
	testkit.OK(t, conn.Close())

	edit("30/min", "7/min")
	m.secret.StringData["api-token"] = "second"
	m.mount(t, dir)
	testkit.Eventually(t, "the new limit and token are in force", func() bool { return d.checkWith("second").Limit == 7 })

	server.Kill()
	testkit.Eventually(t, "a check is answered from memory", func() bool { return d.checkWith("second").Source == "fallback" })
	testkit.Equal(t, "the probes without Redis", probes(), "200 200")

	d.Signal(syscall.SIGTERM)
	d.awaitLog("draining")
	testkit.Equal(t, "the probes in the drain", probes(), "200 503")
	testkit.Equal(t, "a check's policy in the drain", d.checkWith("second").Policy, "free")
	d.Signal(syscall.SIGTERM)
	testkit.OK(t, d.Wait())
}
