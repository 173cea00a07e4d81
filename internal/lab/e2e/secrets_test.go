package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestSecretsComeFromFilesAndFollowThem(t *testing.T) {
	t.Parallel()
	server := testkit.Redis(t, "requirepass hunter2")
	admin, url := configFile(t, "hunter-admin\n"), configFile(t, "redis://:hunter2@"+server.Addr()+"\n")
	for name, launch := range map[string]func(api string) daemon{
		"variables": func(api string) daemon {
			return start(t, "redis.timeout = '5s'", "ADAPTIVED_API_TOKEN_FILE="+api, "ADAPTIVED_ADMIN_TOKEN_FILE="+admin, "ADAPTIVED_REDIS_URL_FILE="+url)
		},
		"settings": func(api string) daemon {
			return start(t, fmt.Sprintf("server = { api_token_file = %q, admin_token_file = %q }\nredis = { timeout = '5s', url_file = %q }", api, admin, url))
		},
	} {
		api := configFile(t, "hunter-api\n")
		d := launch(api)
		with := func(path, token string) int { return d.post(path, `{"key":"k"}`, "X-Adaptived-Token", token).Status }
		testkit.Equal(t, name+": no token", d.post("/check", `{"key":"k"}`).Status, http.StatusUnauthorized)
		testkit.Equal(t, name+": the admin token", with("/admin/reset", "hunter-admin"), http.StatusOK)
		testkit.Equal(t, name+": the store", d.status().Store.Source, "redis")

		token := "hunter-" + name
		testkit.OK(t, os.Rename(configFile(t, token), api))
		testkit.Eventually(t, "the new token is taken", func() bool { return with("/check", token) == http.StatusOK })
		testkit.Equal(t, name+": the old token", with("/check", "hunter-api"), http.StatusUnauthorized)

		writeFile(t, api, "")
		d.awaitLog("is empty")
		testkit.Equal(t, name+": no token, with an emptied file", d.post("/check", `{"key":"k"}`).Status, http.StatusUnauthorized)
		lacks(t, "the log and /status", d.Output()+d.do(http.MethodGet, "/status", "").Body, "hunter")
	}
}

func TestVariablesThatWouldBeMisreadAreNamed(t *testing.T) {
	t.Parallel()
	d := start(t, "", "ADAPTIVED_API_TOKN=hunter2", "ADAPTIVED_PORT=tcp://10.0.0.1:8080", "ADAPTIVED_SERVICE_HOST=10.0.0.1",
		"ADAPTIVED_SERVICE_PORT_HTTP=8080", "ADAPTIVED_PORT_8080_TCP_ADDR=10.0.0.1", "ADAPTIVED_REDIS_SERVICE_PORT=6379")
	d.awaitLog("ADAPTIVED_API_TOKN is unknown")
	d.check("default", "k") // by now the start has been logged whole
	testkit.Equal(t, "warnings", strings.Count(d.Output(), "WARN"), 1)
	lacks(t, "the log", d.Output(), "hunter2")

	for want, env := range map[string][]string{
		"ADAPTIVED_API_TOKEN: holds a placeholder":              {"ADAPTIVED_API_TOKEN=${TOKEN}"},
		"ADAPTIVED_API_TOKEN_FILE: stat /absent: no such file":  {"ADAPTIVED_API_TOKEN_FILE=/absent"},
		"both ADAPTIVED_API_TOKEN and ADAPTIVED_API_TOKEN_FILE": {"ADAPTIVED_API_TOKEN=a", "ADAPTIVED_API_TOKEN_FILE=/absent"},
	} {
		output, ok := run(t, env, program, "validate")
		testkit.Equal(t, fmt.Sprint(env, " is valid"), ok, false)
		contains(t, "the output", output, want)
	}
}
