package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

type composeService struct {
	Image                   string
	Command, Ports, Volumes []string
	Environment             map[string]string
	Healthcheck             struct{ Test []string }
	ReadOnly                bool                                  `yaml:"read_only"`
	StopGracePeriod         time.Duration                         `yaml:"stop_grace_period"`
	DependsOn               map[string]struct{ Condition string } `yaml:"depends_on"`
}

func readCompose(t *testing.T) (adaptived, redis composeService) {
	t.Helper()
	var file struct {
		Services struct{ Adaptived, Redis composeService }
	}
	testkit.OK(t, yaml.Unmarshal([]byte(readFile(t, root+"deploy/compose.yaml")), &file))
	return file.Services.Adaptived, file.Services.Redis
}

// composeConfig follows ADAPTIVED_CONFIG through the mounted folder, and returns the file's text.
func composeConfig(t *testing.T, s composeService) string {
	t.Helper()
	dir, name := filepath.Split(s.Environment["ADAPTIVED_CONFIG"])
	for _, volume := range s.Volumes {
		if source, ok := strings.CutSuffix(volume, ":"+filepath.Clean(dir)+":ro"); ok {
			return readFile(t, filepath.Join(root, "deploy", source, name))
		}
	}
	t.Fatalf("no folder is mounted read-only at %s", dir)
	return ""
}

func TestComposeFitsItsConfig(t *testing.T) {
	t.Parallel()
	adaptived, redis := readCompose(t)
	cfg := parseConfig(t, composeConfig(t, adaptived))
	port, beyondLoopback := strings.CutPrefix(cfg.Server.Listen, everywhere(""))
	testkit.Equal(t, "listens beyond loopback", beyondLoopback, true)
	testkit.Equal(t, "published ports", fmt.Sprint(adaptived.Ports, redis.Ports), "[127.0.0.1:8080:"+port+"] []")
	testkit.Equal(t, "time to stop", adaptived.StopGracePeriod > cfg.Server.Drain+stopTime, true)
	testkit.Equal(t, "read-only", adaptived.ReadOnly && redis.ReadOnly, true)
	testkit.Equal(t, "Redis's image", redis.Image, "redis:7")
	testkit.Equal(t, "waits for", adaptived.DependsOn["redis"].Condition, "service_healthy")
	contains(t, "a token that Compose insists on", adaptived.Environment["ADAPTIVED_API_TOKEN"], "${ADAPTIVED_API_TOKEN:?")
}

func TestComposeServicesWorkTogether(t *testing.T) {
	t.Parallel()
	adaptived, redis := readCompose(t)
	server := testkit.Redis(t, strings.Split(strings.Join(redis.Command, " "), " --")[1:]...)
	testkit.Equal(t, "eviction", server.Client.ConfigGet(t.Context(), "maxmemory-policy").Val()["maxmemory-policy"], "noeviction")
	redisIsHealthy := func() bool {
		command := redis.Healthcheck.Test[1:]
		_, ok := run(t, nil, command[0], append([]string{"-u", server.URL()}, command[1:]...)...)
		return ok
	}
	testkit.Equal(t, "Redis is healthy", redisIsHealthy(), true)

	contains(t, "Redis's URL", adaptived.Environment["ADAPTIVED_REDIS_URL"], "//redis:6379/")
	if t.Failed() {
		return // the daemon would dial some other host
	}
	file, address := configFile(t, composeConfig(t, adaptived)), freeAddress(t)
	var env []string
	for name, value := range adaptived.Environment { // as Compose expands them when only the token is set
		value = regexp.MustCompile(`\$\{ADAPTIVED_API_TOKEN:.*\}`).ReplaceAllString(value, "secret")
		value = regexp.MustCompile(`\$\{\w+:-(.*)\}`).ReplaceAllString(value, "$1")
		env = append(env, name+"="+strings.Replace(value, "redis:6379", server.Addr(), 1))
	}
	env = append(env, "ADAPTIVED_CONFIG="+file, "ADAPTIVED_LISTEN="+address)
	d := awaitDaemon(t, testkit.Run(t, env, program), address)
	testkit.Equal(t, "a check with no token", d.post("/check", `{"key":"k"}`).Status, http.StatusUnauthorized)
	testkit.Eventually(t, "a check is answered from Redis", func() bool { return d.checkWith("secret").Source == "redis" })
	lacks(t, "the log", d.Output(), "is unknown")
	testkit.OK(t, os.Rename(configFile(t, strings.Replace(readFile(t, file), "30/min", "7/min", 1)), file))
	testkit.Eventually(t, "the saved config is in force", func() bool { return d.checkWith("secret").Limit == 7 })

	server.Kill()
	testkit.Equal(t, "Redis is healthy once it is gone", redisIsHealthy(), false)
	healthIs(t, "without Redis", true, env)
}
