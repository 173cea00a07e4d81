package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"syscall"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cobra"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
	"github.com/adaptived/adaptived/internal/textenc"
)

func healthCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Exit with 0 if the daemon is up, else with 1",
		Long: `Asks a running daemon for /healthz, with or without TLS. It takes the daemon's
address from the environment and the config. An invalid config does not fail the
check, because the daemon keeps its last valid one.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := checkHealth(cmd); err != nil {
				return fmt.Errorf("unhealthy: %w", err)
			}
			fmt.Fprintln(cmd.OutOrStdout(), "healthy")
			return nil
		},
	}
	cmd.Flags().String("listen", "", "the address that the daemon was given with --listen")
	addURLFlag(cmd)
	return cmd
}

// checkHealth avoids findDaemon, which needs a valid config and the certificate that the
// daemon is using. Either file may have changed on disk while the daemon stays healthy.
func checkHealth(cmd *cobra.Command) error {
	ctx, cancel := context.WithTimeout(cmd.Context(), remoteTimeout)
	defer cancel()
	if given := givenURL(cmd); given != "" {
		return (&remote{url: given}).healthz(ctx)
	}
	cfg, src, configErr := load(cmd)
	if configErr != nil {
		var err error
		if cfg, err = config.Parse("", nil, config.Overrides{Listen: listenOfInvalidConfig(src)}); err != nil {
			return configErr // the address itself is invalid
		}
	}
	err := healthzAt(ctx, dialAddress(cfg.Server.Listen))
	if err != nil && configErr != nil {
		return fmt.Errorf("%w\nThe config is invalid too, so the daemon may listen elsewhere:\n%w", err, configErr)
	}
	return err
}

// healthzAt tries plain HTTP and, if that gets no answer, TLS. The config cannot say which
// to use, as it may have changed since the daemon started.
func healthzAt(ctx context.Context, address string) error {
	err := (&remote{url: "http://" + address}).healthz(ctx)
	if _, unanswered := errors.AsType[*url.Error](err); !unanswered || errors.Is(err, syscall.ECONNREFUSED) || ctx.Err() != nil {
		return err
	}
	// No token is sent and only the status is read, so any certificate will do.
	return (&remote{url: "https://" + address, tls: &tls.Config{InsecureSkipVerify: true}}).healthz(ctx)
}

func (d *remote) healthz(ctx context.Context) error {
	_, err := d.call(ctx, http.MethodGet, "/healthz", nil)
	return err
}

// listenOfInvalidConfig finds server.listen in an invalid config, or returns nil. It parses each line
// separately, under its section's header, so an error on another line does not hide the address.
func listenOfInvalidConfig(src engine.Source) *string {
	if src.Overrides.Listen != nil {
		return src.Overrides.Listen
	}
	text, _ := textenc.ToUTF8(src.Content) // if the file is not text, the default address applies
	header := ""
	for line := range strings.FieldsFuncSeq(string(text), func(r rune) bool { return r == '\n' || r == '\r' }) {
		var file struct{ Server struct{ Listen *string } }
		if strings.HasPrefix(strings.TrimSpace(line), "[") {
			header = line
		} else if strings.Contains(line, "listen") && toml.Unmarshal([]byte(header+"\n"+line), &file) == nil && file.Server.Listen != nil {
			return file.Server.Listen
		}
	}
	return nil
}
