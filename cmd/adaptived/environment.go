package main

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/adaptived/adaptived/internal/config"
)

// overrides returns the settings that flags and the environment give.
func overrides(cmd *cobra.Command) (o config.Overrides, err error) {
	secret := func(flag, variable string) config.Secret {
		if os.Getenv(variable) != "" && os.Getenv(variable+"_FILE") != "" {
			err = fmt.Errorf("both %s and %[1]s_FILE are set: unset one of them", variable)
		}
		return config.Secret{Value: setting(cmd, flag, variable), File: os.Getenv(variable + "_FILE")}
	}
	o = config.Overrides{
		Listen:     setting(cmd, "listen", "ADAPTIVED_LISTEN"),
		RedisURL:   secret("redis", "ADAPTIVED_REDIS_URL"),
		APIToken:   secret("", "ADAPTIVED_API_TOKEN"),
		AdminToken: secret("", "ADAPTIVED_ADMIN_TOKEN"),
	}
	return o, err
}

// setting returns the flag's value if the flag was given, or else the variable's value if it is not empty,
// or else nil.
func setting(cmd *cobra.Command, flag, variable string) *string {
	if f := cmd.Flags().Lookup(flag); f != nil && f.Changed {
		return new(f.Value.String())
	}
	if value := os.Getenv(variable); value != "" {
		return &value
	}
	return nil
}

const variablePrefix = "ADAPTIVED_"

// variables are the known environment variables, without their prefix. The daemon does not
// read URL, but clients that share its environment do.
var variables = []string{
	"CONFIG", "LISTEN", "REDIS_URL", "REDIS_URL_FILE", "API_TOKEN", "API_TOKEN_FILE", "ADMIN_TOKEN", "ADMIN_TOKEN_FILE", "URL",
}

// serviceLink matches what Kubernetes sets for a Service whose name starts with adaptived.
var serviceLink = regexp.MustCompile(`^\w*(_SERVICE_HOST=|_SERVICE_PORT\w*=|_PORT_\d+_(TCP|UDP|SCTP)\w*=|_PORT=(tcp|udp|sctp)://)`)

// unknownVariables returns a warning for each ADAPTIVED_ variable that the daemon does not know.
func unknownVariables(environment []string) (warnings []string) {
	for _, entry := range environment {
		name, _, _ := strings.Cut(entry, "=")
		if rest, ours := strings.CutPrefix(name, variablePrefix); ours && !slices.Contains(variables, rest) && !serviceLink.MatchString(entry) {
			warnings = append(warnings, fmt.Sprintf("the variable %s is unknown, and has no effect; after %s, %s", name, variablePrefix, config.Suggest(rest, variables)))
		}
	}
	return warnings
}
